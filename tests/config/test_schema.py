import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spsa_torch import InputError, config
from spsa_torch.config import yaml_data

CLEAN = (
    "problem:\n  name: flow_control\n  buffer: 80\n  period: 3\nalgorithm:\n  name: aca2\nbudget: 1000000\n"
)
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))

scalars = st.none() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False) | st.text()
plain_data = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)


def load(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return config.load(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# déjà vu\n" + CLEAN).encode("cp1252"),
        "---\n" + CLEAN + "...\n",
        CLEAN.replace("  ", "\N{NO-BREAK SPACE}" * 2),
        CLEAN.replace("1000000", "1e6"),
        CLEAN.replace("1000000", "1_000_000"),
        CLEAN.replace("80", "080"),
        CLEAN.replace("80", "'80'"),
        CLEAN.replace("80", "80.0"),
        CLEAN.replace(": ", ":\t").replace("80", "80\t# packets").replace("aca2\n", "aca2\t\n\t\n"),
        "problem.buffer: 80\nproblem.period: 3\nalgorithm: aca2\nbudget: 1.0e+6",
    ],
)
def test_a_file_as_people_save_or_type_it_gives_the_clean_config(tmp_path, content):
    assert load(tmp_path, content) == config.load(
        "flow/aca2", {"problem": {"buffer": 80, "period": 3}, "budget": 10**6}
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds nothing"),
        ("- 1", "must hold the keys"),
        ("problem: {buffer: 80", "not valid YAML"),
        ("problem:\n\tbuffer: 80", "line 2 .*tab"),
        ("seed: 1\nseed: 2", "given again on line 2"),
        ("buffer: 80", "did you mean 'problem.buffer'"),
        ("problem:\n  period: 2,5", "problem.period .* got '2,5'"),
        ("problem: {period: 2,5}", "comma before 5 on line 1 splits a number"),
        ("problem: {buffer:80}", "'buffer:80' on line 1 needs a space"),
        ("problem: {1: 2}", "problem has the key 1, which is not a name"),
        ("problem:\n  - buffer: 80", "not a list"),
        ("seed: !!int [1]", "cannot be read"),
        ("seed: !!float ''", "cannot be read"),
        ("? a" + ".a" * 3000 + "\n: 1", "unknown key 'a'"),
        ("problem:\n  period: 1:30", "problem.period .* got '1:30'"),
        ("problem:\n  buffer: true", "should be a whole number"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("seed: " + "[" * 5000, "levels deep"),
        ("seed: &a [*a]", "aliases expanded"),
        pytest.param("seed: [" + "1," * 2**21 + "]", "read: it has over 1048576 values", id="long"),
        pytest.param(BOMB, "aliases expanded", id="bomb"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_a_class_is_looked_for_beside_the_file_that_names_it(tmp_path):
    (tmp_path / "stock.py").touch()
    assert (
        load(tmp_path, "problem: stock.py:Stock").problem_name == f"{tmp_path.resolve() / 'stock.py'}:Stock"
    )


def test_the_arguments_of_a_class_arrive_as_they_were_written(tmp_path):
    given = load(tmp_path, "problem: {name: 'a:B', algorithm: fifo, prices: {'0.5': 1, problem: null}}")
    assert given.problem == {"algorithm": "fifo", "prices": {"0.5": 1, "problem": None}}


@pytest.mark.parametrize("source", ["machine.csv", "forest.npz"])
def test_an_mdp_in_the_place_of_a_config_is_told_where_it_goes(source):
    with pytest.raises(InputError, match=f"mdp/rpafa2 --problem.source {source}"):
        config.load(source)


def test_a_gymnasium_name_in_the_place_of_a_config_stands_for_policy_search_on_it():
    settings = config.load("gym:Taxi-v4", {"problem.options.is_rainy": True})
    assert (settings.algorithm_name, settings.problem.id) == ("policy-search", "Taxi-v4")
    assert settings.problem.options == {"is_rainy": True}


def test_a_schedule_given_in_part_keeps_the_rest_of_its_default():
    default, changed = (
        config.load("flow/aca2", more).algorithm for more in ({}, {"algorithm.actor_gain.initial": 3})
    )
    assert changed.actor_gain == default.actor_gain.model_copy(update={"initial": 3})


@given(plain_data)
def test_any_plain_data_survives_writing_and_reading(data):
    assert yaml_data.parse(yaml_data.dump(data), "data") == data


@given(st.text(alphabet="ab1e.-:[]{},&*!?|>'\"#<\n \t"))
def test_any_text_is_data_or_an_input_error(text):
    with contextlib.suppress(InputError):
        data = yaml_data.parse(text, "text")
        assert isinstance(data, dict | list | str | int | float | None)


@given(
    st.sampled_from(["problem", "algorithm", "problem.buffer", "algorithm.name", "algorithm.actor_gain"]),
    plain_data,
)
def test_any_value_makes_a_config_or_an_input_error(key, value):
    with contextlib.suppress(InputError):
        assert isinstance(config.load("flow/aca2", {key: value}), config.Config)


@pytest.mark.parametrize("name", [{}, {"name": None}])
def test_an_option_of_a_problem_that_is_not_named_points_to_that_problem(name):
    with pytest.raises(InputError, match="add name: network"):
        config.validate({"problem": name | {"stations": [1, 2]}})
