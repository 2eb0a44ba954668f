"""The Trainer on a tiny random GPT-2, against plain loops and against the Trainer that backpropagates."""

import copy
import math

import pytest
import torch

from spsa_torch import TrainerMixin
from spsa_torch.integrations import huggingface
from spsa_torch.optim import SPSA, AutoSPSA, PowerLaw

pytest.importorskip("accelerate")
transformers = pytest.importorskip("transformers")

GIVEN_GAINS = (SPSA, {"lr": 0.01, "perturbation": 0.01})
TOKENS = (torch.arange(8)[:, None] + torch.arange(6)) % 8
# The rows have from one to five tokens to predict, so a mean of the micro-batches' means would be wrong.
LABELS = TOKENS.masked_fill(torch.arange(6) > 1 + torch.arange(8)[:, None] % 5, -100)
LABELS[:, 0] = -100
DATA = [{"input_ids": tokens, "labels": labels} for tokens, labels in zip(TOKENS, LABELS, strict=True)]


class ForwardOnly(TrainerMixin, transformers.Trainer):
    pass


def tiny(dropout=0.0, kind=transformers.GPT2LMHeadModel):
    torch.manual_seed(0)
    rates = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), dropout)
    tokens = {"vocab_size": 9, "bos_token_id": 8, "eos_token_id": 8, "pad_token_id": 8}
    return kind(transformers.GPT2Config(n_positions=6, n_embd=8, n_layer=1, n_head=1, **rates, **tokens))


def with_lora(model):
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True))


def loss(model):
    return model(input_ids=TOKENS.to(model.device), labels=LABELS.to(model.device)).loss


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def trainer(tmp_path, request):
    def build(model, optimizer=GIVEN_GAINS, *, kind=ForwardOnly, data=DATA, callbacks=None, **options):
        quiet = {
            "use_cpu": request.param == "cpu",
            "disable_tqdm": True,
            "report_to": "none",
            "save_strategy": "no",
        }
        arguments = transformers.TrainingArguments(tmp_path, **quiet | {"max_steps": 4} | options)
        given = {"optimizer_cls_and_kwargs": optimizer}
        if isinstance(optimizer, torch.optim.Optimizer):
            given = {"optimizers": (optimizer, None)}
        return kind(model, arguments, train_dataset=data, eval_dataset=data, callbacks=callbacks, **given)

    return build


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if "loss" in entry]


def assert_same_weights(first, second, atol=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=atol, check_device=False)


@pytest.mark.parametrize(("batch", "micro_batches"), [(8, 1), (2, 4), (3, 3)])
def test_micro_batches_take_and_log_the_steps_of_a_plain_loop_on_the_whole_batch(
    trainer, batch, micro_batches
):
    trained, looped = tiny(), tiny()
    sizes = {"per_device_train_batch_size": batch, "gradient_accumulation_steps": micro_batches}
    tuner = trainer(trained, lr_scheduler_type="constant", logging_steps=1, seed=3, **sizes)
    outcome = tuner.train()
    optimizer = SPSA(looped, **GIVEN_GAINS[1], seed=3)
    losses = [optimizer.step(lambda: loss(looped)).item() for _ in range(4)]

    assert_same_weights(trained, looped, atol=5e-6)
    assert (trained.lm_head.weight.cpu() - tiny().lm_head.weight).abs().max() > 1e-3
    assert logged(tuner, "loss") == pytest.approx(losses, abs=1e-4)
    assert outcome.training_loss == pytest.approx(sum(losses) / 4, abs=1e-4)
    assert logged(tuner, "evaluations") == [2, 4, 6, 8]
    assert "grad_norm" not in tuner.state.log_history[0]


def test_with_no_gain_given_it_learns_without_a_graph(trainer):
    model, graphs = tiny(), set()
    before = loss(model).item()
    model.lm_head.register_forward_hook(lambda _, inputs, output: graphs.add(output.requires_grad))
    tuner = trainer(model, None, max_steps=60)
    tuner.train()
    assert isinstance(tuner.optimizer.optimizer, AutoSPSA)
    assert tuner.evaluate()["eval_loss"] < before - 0.1
    assert graphs == {False}


@pytest.mark.parametrize(("build", "low_memory"), [(tiny, True), (lambda: with_lora(tiny()), False)])
def test_by_default_many_trainable_weights_are_not_copied(trainer, monkeypatch, build, low_memory):
    monkeypatch.setattr(huggingface, "_MANY_WEIGHTS", 100)  # the adapter has 64
    default, explicit = build(), build()
    trainer(default, None).train()
    trainer(explicit, (AutoSPSA, {"low_memory": low_memory})).train()
    assert_same_weights(default, explicit)


def test_with_lora_only_the_adapter_moves(trainer):
    model = with_lora(tiny())
    before = copy.deepcopy(model.state_dict())
    trainer(model).train()
    moved = [
        name for name, weight in model.state_dict().items() if not torch.equal(weight.cpu(), before[name])
    ]
    assert moved == [name for name in before if "lora_" in name]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "optimizer", "options"),
    [
        (lambda: tiny(0.1), None, {"warmup_steps": 2}),
        (lambda: with_lora(tiny(0.1)), None, {"bf16": True}),
        (lambda: tiny(0.1).bfloat16(), (AutoSPSA, {"low_memory": True}), {}),
        (lambda: tiny(0.1), (SPSA, {"lr": PowerLaw(0.01), "perturbation": 0.01, "rms_weight": 0.1}), {}),
    ],
    ids=["default", "lora under autocast", "bfloat16 in low memory", "schedule"],
)
def test_a_run_resumes_bit_for_bit_in_the_middle_of_an_epoch(trainer, tmp_path, build, optimizer, options):
    options |= {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "max_steps": 6}
    unbroken, resumed = build(), build()
    trainer(unbroken, optimizer, save_strategy="steps", save_steps=3, **options).train()
    assert any(
        not torch.equal(moved.cpu(), first)
        for moved, first in zip(unbroken.parameters(), resumed.parameters(), strict=True)
    )
    trainer(resumed, optimizer, **options).train(str(tmp_path / "checkpoint-3"))
    assert_same_weights(resumed, unbroken)


def test_the_trainers_scheduler_acts_on_a_number_and_leaves_a_schedule_alone(trainer):
    plain = trainer(tiny(), (SPSA, {"perturbation": 0.01}), learning_rate=0.02, logging_steps=1)
    scheduled = trainer(model := tiny(), SPSA(model, PowerLaw(0.02), 0.01), logging_steps=1)
    for each in (plain, scheduled):
        each.train()
    assert logged(plain, "learning_rate") == pytest.approx([0.02, 0.015, 0.01, 0.005])
    assert logged(scheduled, "learning_rate") == pytest.approx([0.02, 0.01, 0.02 / 3, 0.005])


def test_callbacks_see_the_step_between_their_hooks_and_the_optimizer_is_free_afterwards(trainer):
    model, seen = tiny(), []
    optimizer = SPSA(model, **GIVEN_GAINS[1])

    class Watching(transformers.TrainerCallback):
        def on_pre_optimizer_step(self, *args, **kwargs):
            seen.append(optimizer.steps)

        on_optimizer_step = on_pre_optimizer_step

    tuner = trainer(model, optimizer, callbacks=[Watching()], max_steps=2, per_device_train_batch_size=2)
    tuner.train()
    tuner.train()
    assert seen == [0, 1, 1, 2, 2, 3, 3, 4]
    assert optimizer.step(lambda: 7.0) == 7


def test_a_loss_that_is_not_finite_skips_its_step_and_is_left_out_of_the_log(trainer):
    class Failing(ForwardOnly):
        def compute_loss(self, *args, **kwargs):
            return super().compute_loss(*args, **kwargs) * (math.nan if self.state.global_step == 1 else 1)

    model, once = tiny(), tiny()
    tuner = trainer(model, kind=Failing, max_steps=2, logging_steps=1)
    with pytest.warns(RuntimeWarning, match="step is skipped"):
        tuner.train()
    trainer(once, max_steps=1).train()
    assert_same_weights(model, once)
    assert logged(tuner, "loss")[1] == logged(tuner, "loss")[0]


def test_a_loss_in_bfloat16_draws_a_warning(trainer):
    model = tiny(kind=transformers.GPT2ForSequenceClassification).bfloat16()
    data = [{"input_ids": tokens, "labels": tokens[0] % 2} for tokens in TOKENS]
    with pytest.warns(UserWarning, match=r"loss is in torch\.bfloat16"):
        trainer(model, data=data, max_steps=1).train()


def test_a_learning_rate_that_would_be_ignored_draws_a_warning(trainer):
    with pytest.warns(UserWarning, match="learning_rate is ignored"):
        trainer(tiny(), None, learning_rate=1e-3).create_optimizer()


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        (lambda build: build(tiny(), weight_decay=0.1), ValueError, "no weight_decay"),
        (lambda build: build(tiny().requires_grad_(False)), ValueError, "is_trainable=True"),
        (lambda build: build(tiny(), (torch.optim.Adam, {})), TypeError, "spsa_torch.optim, got .*Adam"),
        (lambda build: build(model := tiny(), torch.optim.SGD(model.parameters())), TypeError, "got .*SGD"),
        (lambda build: type("Wrong", (transformers.Trainer, TrainerMixin), {}), TypeError, "come before"),
    ],
)
def test_a_mistake_is_named(trainer, mistake, error, cause):
    with pytest.raises(error, match=cause):
        mistake(trainer).train()
