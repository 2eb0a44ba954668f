"""Forward-only training under `transformers.Trainer`. Nothing here imports transformers."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from spsa_torch.optim import AutoSPSA
from spsa_torch.optim._core import ProbingOptimizer

if TYPE_CHECKING:
    _Trainer: Any
else:
    _Trainer = object

_MANY_WEIGHTS = 10**7  # beyond which AutoSPSA's four copies of them would take over 150 MB


class TrainerMixin(_Trainer):
    """Makes a Hugging Face trainer use forward passes alone: ``class Tuner(TrainerMixin, Trainer)``.

    The optimizer is an `AutoSPSA`, unless the trainer is given another of `spsa_torch.optim` through `optimizers` or
    `optimizer_cls_and_kwargs`. The batches of `gradient_accumulation_steps` are the micro-batches of one step, and
    every probe sees them all. `training_step` only collects them, so put a loss of your own in `compute_loss`.

    >>> import tempfile, transformers
    >>> from spsa_torch import TrainerMixin
    >>> class ForwardOnlyTrainer(TrainerMixin, transformers.Trainer):
    ...     pass
    >>> model = transformers.GPT2LMHeadModel(transformers.GPT2Config(n_embd=4, n_layer=1, n_head=1))
    >>> data = [{"input_ids": [1, 2, 3], "labels": [1, 2, 3]}]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     arguments = transformers.TrainingArguments(folder, max_steps=2, use_cpu=True)
    ...     outcome = ForwardOnlyTrainer(model, arguments, train_dataset=data).train()
    {'train_runtime': ...}
    >>> outcome.global_step, model.lm_head.weight.grad
    (2, None)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in cls.__mro__[: cls.__mro__.index(TrainerMixin)]:
            if base.__name__ == "Trainer" and not issubclass(base, TrainerMixin):
                raise TypeError(f"TrainerMixin must come before Trainer among {cls.__name__}'s bases")

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Optimizer:
        self._refuse_what_needs_gradients()
        if self.optimizer is None:  # type: ignore[has-type]
            kind, options = self.optimizer_cls_and_kwargs or (AutoSPSA, None)
            self.optimizer = self._new_optimizer(kind, options)
        _require_ours(type(self._unwrapped))
        return self.optimizer

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> Any:
        """The trainer's scheduler would replace a schedule that the optimizer was given as its `lr`."""
        scheduled = any("lr" in group.get("schedules", ()) for group in self.optimizer.param_groups)
        if scheduled and self.lr_scheduler is None:  # type: ignore[has-type]
            self.lr_scheduler = torch.optim.lr_scheduler.ConstantLR(self.optimizer, factor=1.0, total_iters=0)
        return super().create_scheduler(num_training_steps, optimizer)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches: list[Callable[[], Tensor]] = []
        self._step_loss, self._stepped = 0.0, False
        with contextlib.ExitStack() as self._hooks:
            return super().train(*args, **kwargs)

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Keep the batch for the optimizer's step, which is also when its loss becomes known."""
        if not self._micro_batches:  # hook whichever optimizer the trainer has now, until `train` ends
            self._hooks.close()
            self._hooks.enter_context(self._unwrapped.register_step_pre_hook(self._add_closure))
        model.train()  # already now, since the optimizer looks after the buffers of modules in training mode
        backpropagating_step = super().training_step
        self._micro_batches.append(lambda: backpropagating_step(model, copy.copy(inputs), *args, **kwargs))
        return torch.zeros((), device=self.args.device)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.pop("grad_norm", None)  # always zero
            logs["evaluations"] = self._unwrapped.evaluations
            logs["perturbation"] = self._unwrapped.gains["perturbation"]
        super().log(logs, *args, **kwargs)

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Runs after each step and each epoch. `tr_loss` is the trainer's sum of the losses that it has yet to log."""
        if self._stepped:
            loss = self._unwrapped.last_loss
            if math.isfinite(loss) or not self.args.logging_nan_inf_filter:
                self._step_loss = loss
            tr_loss += self._step_loss
            self._stepped = False
        return super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)

    @property
    def _unwrapped(self) -> Any:
        """The optimizer inside accelerate's wrapper."""
        optimizer = self.optimizer
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        return optimizer

    def _add_closure(
        self, optimizer: Optimizer, args: Any, kwargs: Any
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """A step pre-hook, which turns the trainer's ``optimizer.step()`` into ``optimizer.step(closure)``."""
        micro_batches, self._micro_batches, self._stepped = self._micro_batches, [], True

        def closure() -> Tensor:
            # The trainer's own step weighs each micro-batch by its tokens, and knows autocast and `compute_loss`.
            with _without_backward(self.accelerator):
                losses = torch.stack([micro_batch() for micro_batch in micro_batches])
            if losses.dtype in (torch.bfloat16, torch.float16):
                warnings.warn(
                    f"the loss is in {losses.dtype}, too coarse to tell two probes apart: "
                    "compute it from logits.float(), in compute_loss or compute_loss_func",
                    stacklevel=1,
                )
            return losses.cpu().double().sum()

        return (optimizer, closure), {}

    def _new_optimizer(self, kind: Any, options: dict[str, Any] | None) -> Optimizer:
        _require_ours(kind)
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if not trainable:
            raise ValueError(
                "no parameter of the model has requires_grad=True: load a PEFT adapter with is_trainable=True"
            )
        if options is None:
            options = {"low_memory": sum(parameter.numel() for parameter in trainable) > _MANY_WEIGHTS}
        defaults = {"module": self.model, "seed": self.args.seed}
        if not issubclass(kind, AutoSPSA):
            defaults["lr"] = self.args.learning_rate
        elif self.args.learning_rate != type(self.args).learning_rate:
            warnings.warn(
                "learning_rate is ignored, since AutoSPSA finds its own step size: to set one, "
                "pass optimizer_cls_and_kwargs=(SPSA, {'perturbation': 1e-3})",
                stacklevel=1,
            )
        return kind(trainable, **defaults | options)

    def _refuse_what_needs_gradients(self) -> None:
        if self.args.weight_decay:
            raise ValueError("the SPSA optimizers have no weight_decay: add the penalty in compute_loss")
        if self.accelerator.scaler is not None:
            raise ValueError(
                "fp16=True scales gradients, and there are none: choose bf16=True, or a float16 model"
            )
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError("the SPSA optimizers need whole parameters, which DeepSpeed and FSDP shard")


def _require_ours(kind: Any) -> None:
    if not (isinstance(kind, type) and issubclass(kind, ProbingOptimizer)):
        raise TypeError(
            f"TrainerMixin makes no gradients, so it needs an optimizer of spsa_torch.optim, got {kind!r}"
        )


@contextlib.contextmanager
def _without_backward(accelerator: Any) -> Iterator[None]:
    accelerator.backward = lambda *args, **kwargs: None  # hides the method of its class
    try:
        yield
    finally:
        del accelerator.backward
