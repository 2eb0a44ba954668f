# Policy search on Gymnasium's Pendulum; --problem.id names any other environment
problem: {name: gym, id: Pendulum-v1}
algorithm: {name: policy-search}
