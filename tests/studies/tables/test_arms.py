"""Which rows make an arm, and whether groups are split or stay whole."""

import pandas as pd
import pytest
import torch

import opinion_torch as ot

ROOMS = pd.DataFrame(
    {
        "room": [1, 1, 1, 1, 2, 2, 2],
        "party": ["red", "red", "blue", None, "red", "blue", "blue"],
        "id": range(7),
        "a": [1, 2, 6, 4, 1, 7, 5],
        "b": [2, 3, 5, 4, 3, 6, 4],
    }
)
GROUPS = {"population": "room", "waves": "a,b"}
LONG = {"population": "room", "person": "id", "wave_order": "a,b"}


def long(wide):
    return wide.melt(["room", "party", "id"], var_name="time", value_name="answer")


def first_answers(arms):
    """The first answers of each arm's members."""
    chosen = {name: (arm.people.values[:, 0], arm.people.selected) for name, arm in arms.items()}
    return {
        name: sorted((own if mask is None else own[mask]).tolist()) for name, (own, mask) in chosen.items()
    }


@pytest.mark.parametrize(("table", "options"), [(ROOMS, GROUPS), (long(ROOMS), LONG)], ids=["wide", "long"])
def test_groups_stay_whole_where_kinds_of_people_are_compared(table, options, assert_same, said):
    arms, whole = ot.read_arms(table, "party", **options), ot.read_table(table, **options)
    assert first_answers(arms) == {"blue": [5, 6, 7], "red": [1, 1, 2]}
    for arm in arms.values():
        assert_same(arm, whole)
        assert arm.people.values.equal(whole.people.values) and arm.people.selected.dtype == torch.bool
        assert said(arm, "name 'party' in --population too") and said(arm, "with no value in 'party'")


@pytest.mark.parametrize(
    ("table", "column", "options", "why"),
    [
        (ROOMS, "party", GROUPS | {"population": "room,party"}, "--population names that column"),
        (ROOMS.rename(columns={"party": "expCond"}), "expCond", GROUPS, "'expCond' suggests an experimental"),
        (ROOMS.replace("red", "Control 2"), "party", GROUPS, "'Control 2' suggests an experimental"),
        (
            ROOMS.assign(id=[1, 2, 1, 3, 1, 2, 3]),
            "party",
            GROUPS | {"person": "id"},
            "an id occurs in two arms",
        ),
        (long(ROOMS.assign(id=[1, 2, 1, 3, 1, 2, 3])), "party", LONG, "an id occurs in two arms"),
        (long(ROOMS), "party", LONG | {"person": None}, "people are not followed"),
        (ROOMS, "party", GROUPS | {"panel": False}, "people are not followed"),
    ],
)
def test_groups_that_are_numbered_anew_in_each_arm_stay_apart(table, column, options, why, said):
    for arm in ot.read_arms(table, column, **options).values():
        assert arm.sizes[:, 0].sum() == 3 and (arm.people is None or arm.people.selected is None)
        assert said(arm, f"since {why}") and said(arm, "To keep them whole")


def test_a_table_without_groups_or_with_one_arm_in_each_is_split(said):
    for column, options in (("party", {"waves": "a,b"}), ("side", GROUPS)):
        for arm in ot.read_arms(ROOMS.assign(side=ROOMS["room"]), column, **options).values():
            assert arm.people.selected is None and len(arm.people) < len(ROOMS) and not said(arm, "whole")


def test_with_shown_opinions_an_arm_may_vary_within_a_person():
    table = ROOMS.assign(id=[1, 2, 1, 2, 1, 2, 1], tip=4).rename(columns={"party": "condition"})
    arms = ot.read_arms(table, "condition", waves="a,b", shown="tip", person="id")
    assert first_answers(arms) == {"blue": [5, 6, 7], "red": [1, 1, 2]}
    assert len(arms["red"].people) == 7 and len(arms["red"].people.person.unique()) == 2


def test_a_persons_value_may_be_written_once_but_must_not_change():
    table = long(ROOMS)
    once = table.assign(party=table["party"].where(table["time"] == "b"))
    assert first_answers(ot.read_arms(once, "party", **LONG)) == {"blue": [5, 6, 7], "red": [1, 1, 2]}
    table.loc[7, "party"] = "blue"
    with pytest.raises(ValueError, match=r"Row 8.*another value of 'party' in another wave.*one value"):
        ot.read_arms(table, "party", **LONG)


FACTORS = pd.DataFrame({"who": list("ppppqqqq"), "how": list("xxyyxxyy"), "a": range(8), "b": [3, 4] * 4})


@pytest.mark.parametrize("columns", ["who,how", ["who", "how"], "who,how,Who"])
def test_two_factors_give_an_arm_for_each_pair(columns):
    arms = ot.read_arms(FACTORS, columns, waves="a,b")
    assert first_answers(arms) == {"p / x": [0, 1], "p / y": [2, 3], "q / x": [4, 5], "q / y": [6, 7]}


def test_a_name_with_a_comma_is_one_column():
    table = FACTORS.rename(columns={"who": "who, then"})
    assert list(ot.read_arms(table, "who, then", waves="a,b")) == ["p", "q"]
    assert len(ot.read_arms(table, ["who, then", "how"], waves="a,b")) == 4


def test_a_condition_sets_groups_apart_while_the_other_factor_lies_within_them():
    arms = ot.read_arms(FACTORS.rename(columns={"who": "arm"}).assign(room=1), "arm,how", **GROUPS)
    assert arms["q / x"].populations == ("p / 1", "q / 1") and first_answers(arms)["q / x"] == [4, 5]


@pytest.mark.parametrize("spelling", ["RED", "red.", "ｒｅｄ"])
def test_a_stray_spelling_joins_its_arm(spelling, said):
    arms = ot.read_arms(ROOMS.assign(party=[spelling, *ROOMS["party"][1:]]), "party", **GROUPS)
    assert first_answers(arms) == {"blue": [5, 6, 7], "red": [1, 1, 2]}
    assert said(arms["red"], "Joined the spellings of 'red'")


def test_arms_hold_every_question():
    arms = ot.read_arms(FACTORS.assign(c=1, d=2), "who", waves=[["a", "b"], ["c", "d"]])
    assert {name: arm.populations for name, arm in arms.items()} == {"p": ("a", "c"), "q": ("a", "c")}


@pytest.mark.parametrize(
    ("values", "where", "arms"),
    [
        (["talk", "mute", "NA", ""], None, ["mute", "talk"]),
        (["DE", "FR", "NA", ""], None, ["DE", "FR", "NA"]),
        (["+", "-", "n/a", "."], None, ["+", "-"]),
        (["Asia", "NA", "Europe", ""], {"kind": ["Asia", "NA"]}, ["Asia", "NA"]),
    ],
)
def test_a_sign_for_no_value_is_no_arm_unless_it_is_meant_as_a_name(values, where, arms, said):
    found = ot.read_arms(FACTORS.assign(kind=values * 2), "kind", waves="a,b", where=where)
    assert list(found) == arms and said(found[arms[0]], "Dropped")


def test_arms_with_later_answers_in_different_columns_are_refused():
    table = FACTORS.assign(b=FACTORS["b"].where(FACTORS["who"] == "p"), c=[None] * 4 + [3, 4] * 2)
    with pytest.raises(ValueError, match=r"'p' are in 'b' and those of 'q' in 'c'.*Merge the columns"):
        ot.read_arms(table, "who", waves="a,b,c")


@pytest.mark.parametrize("answers", [None, "No,Yes"])
def test_an_arm_that_answers_in_words_is_named(answers):
    table = FACTORS.assign(a=[10, 30, 50, 70, *["No", "Yes"] * 2], b=[20, 30, 40, 60, *["Yes"] * 4])
    with pytest.raises(ValueError, match=r"'q' answers in words and 'p' in numbers.*--where 'who!=q'"):
        ot.read_arms(table, "who", waves="a,b", answers=answers)


def test_one_person_under_a_misspelt_name_is_no_arm(said):
    table = ROOMS.assign(arm=["social"] * 3 + ["socail"] + ["control"] * 3)
    arms = ot.read_arms(table, "arm", **GROUPS)
    assert list(arms) == ["control", "social"] and said(arms["social"], "Nobody in 'socail' has anyone else")
