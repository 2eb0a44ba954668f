"""What a run leaves behind: its files, its last TensorBoard events and its closing summary."""

import contextlib
import dataclasses
from pathlib import Path

from spsa_torch._errors import InputError
from spsa_torch.config.schema import Config
from spsa_torch.problems import building
from spsa_torch.reporting import pages, plots
from spsa_torch.reporting.curves import learning_curve
from spsa_torch.reporting.figures import Figure, Section
from spsa_torch.runtime import folder
from spsa_torch.training import behaviour
from spsa_torch.training.board import Board
from spsa_torch.training.result import LaterFigures, Result, result_section
from spsa_torch.training.run import Run, one_thread


def with_figures(run: Run, result: Result, now: bool = True) -> Result:
    """Unless it gets them `now`, the result keeps the scorer, but not the learner, until it is shown."""
    scorer, history, policy, values = run.scorer, run.history, result.policy_module, run.algorithm.values()

    @one_thread()
    def figures() -> dict[str, Figure]:
        curve = learning_curve(history)
        first: dict[str, Figure] = {} if curve is None else {"learning": curve}
        with contextlib.closing(scorer):
            return first | scorer.figures(policy, values, history)

    if now:
        return dataclasses.replace(result, figures=figures())
    problem, fingerprint, before = run.problem, run.fingerprint, run.behaviour

    @one_thread()
    def later() -> dict[str, Figure]:
        with contextlib.closing(scorer):
            if building.fingerprint(problem) != fingerprint or behaviour.has_changed(
                problem, before, behaviour.observe(problem)
            ):
                raise InputError("the problem has changed since the run")
            return figures()

    return dataclasses.replace(result, _later_figures=LaterFigures(later))


def write_outputs(run: Run, result: Result, home: Path, board: Board) -> None:
    """``result.json`` comes last, so that it stands for a complete folder."""
    policy = result.policy_module
    folder.write(home / folder.POLICY, pages.csv_text(run.scorer.policy_table(policy)))
    figures = result.figures
    pictures = {id(figure): plots.draw(figure) for figure in figures.values()}
    sections = [
        result_section(result, run.scorer.metrics_in_sections),
        *_missing_curve(run),
        *run.scorer.sections(policy),
        config_section(run.config),
    ]
    folder.write(
        home / folder.REPORT, pages.page(title(run.config), sections, lambda figure: pictures[id(figure)])
    )
    for tag, figure in figures.items():
        board.log_picture(f"pictures/{tag}", pictures[id(figure)], result.transitions)
    scores = {"final/cost": result.cost, "final/gap": result.gap, "final/estimated_gap": result.estimated_gap}
    known = {tag: value for tag, value in scores.items() if value is not None}
    board.log_hyperparams(run.config.data(), known, result.transitions)
    folder.write(home / folder.RESULT, result.to_json())


def _missing_curve(run: Run) -> list[Section]:
    complete = any("policy/cost" in row for row in run.history[-1:])
    text = run.scorer.curve_unknown
    return [Section("Learning curve", text)] if text and not complete else []


def title(settings: Config) -> str:
    problem = getattr(settings.problem, "id", settings.problem_name)  # a registered environment has an id
    return f"{settings.algorithm_name} on {problem.rpartition(':')[2]}"


def config_section(settings: Config) -> Section:
    return Section("Config", verbatim=settings.text())
