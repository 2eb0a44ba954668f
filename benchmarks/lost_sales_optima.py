"""The optima of lost sales with long lead times, by value iteration on a GPU, beside the best published costs.

    python benchmarks/lost_sales_optima.py

The largest case has 2.6·10⁹ states, and takes 33 GB. Orders are capped, which can only raise the optimum. So each case
is solved under two caps, whose difference shows how little they bind.
"""

import torch
from vector_quality import shipped

# The lead time, demand and penalty; the cost in Temizöz and others, "Deep Controlled Learning for Inventory Control";
# the most stock on hand; and the two caps on an order.
CASES = [
    (6, "poisson", 4, 4.872, 39, (7, 8)),
    (8, "poisson", 4, 4.951, 39, (6, 7)),
    (6, "geometric", 4, 10.751, 63, (6, 8)),
    (8, "geometric", 4, 10.838, 63, (6, 8)),
    (10, "geometric", 4, 10.871, 63, (5, 6)),
    (6, "geometric", 39, 31.458, 127, (17, 20)),
]


def optimum(problem, most_stock, most_order, device):
    """A lower and an upper bound on the least average cost. Stock beyond `most_stock` is given away."""
    stock, options, orders = torch.arange(most_stock + 1), problem.options, most_order + 1
    net, chances = stock[:, None] - torch.arange(len(problem.probabilities)), problem.probabilities
    cost = (options.holding_cost * net.relu() + options.penalty * (-net).relu()).double() @ chances
    moves = chances.new_zeros(orders, len(stock), len(stock))  # of the stock on hand, for each delivery
    for delivery, move in enumerate(moves):
        move.scatter_add_(1, (net.relu() + delivery).clamp(max=most_stock), chances.expand_as(net))
    cost, moves = cost.to(device, torch.float32)[:, None], moves.to(device, torch.float32)

    # A row for each stock on hand, and along it the orders on their way, with the newest as the leading digit.
    values = cost.new_zeros(len(stock), orders ** (options.lead_time - 1))
    change = torch.empty_like(values)
    for _ in range(400):
        for delivery, move in enumerate(moves):
            change[:, delivery::orders] = (move @ values).view(len(stock), orders, -1).amin(1)
        lower, upper = map(float, change.sub_(values).add_(cost).aminmax())
        if upper - lower < 8e-5 * upper:  # float32 resolves little more
            break
        values.add_(change.sub_(lower), alpha=0.9)  # less than 1, lest the chain be periodic
    return lower, upper


def main():
    print(
        "| Case | Published | Largest order | Optimum | Published, above the optimum |\n|---|---|---|---|---|"
    )
    for lead_time, demand, penalty, published, most_stock, caps in CASES:
        problem = shipped("stock/lost-sales", lead_time=lead_time, demand=demand, penalty=penalty)()
        for cap in caps:
            lower, upper = optimum(problem, most_stock, cap, "cuda")
            above = 2 * published / (lower + upper) - 1
            case = f"L={lead_time}, {demand}, p={penalty}"
            print(f"| {case} | {published} | {cap} | {lower:.4f} to {upper:.4f} | {above:.3%} |", flush=True)


if __name__ == "__main__":
    main()
