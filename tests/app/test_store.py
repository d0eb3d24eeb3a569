"""The spec as the only store: comments, undoing, and edits from elsewhere."""

import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ionchan.app.store import PLACES, StaleError, Store, content_of, rewritten
from tests.app.conftest import SPEC

COMMENTS = [line[line.index("#") :] for line in SPEC.splitlines() if "#" in line]
NAMES = st.text("Aa1 *#\"'\\.=α", min_size=1, max_size=4)


@pytest.fixture
def store(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC, "utf-8")
    return Store(tmp_path / "spec.toml", tmp_path / "hidden" / "spec.json")


def set_alpha(store, value):
    def edit(content):
        content["rates"]["alpha"]["value"] = value

    store.change("change alpha", store.revision(store.text()), edit)


def test_a_change_touches_only_its_own_line(store):
    set_alpha(store, 900)
    assert store.text() == SPEC.replace("value = 800", "value = 900")


@settings(max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 6), NAMES, st.integers(0, 9)), max_size=6))
def test_any_edits_give_their_content_and_keep_every_comment(edits):
    text = SPEC
    for kind, name, number in edits:
        content = content_of(text)
        records = content.setdefault("records", [])
        if kind == 0:
            content["states"][name] = {"class": "open"}
            content[PLACES] = {name: [number, -number]}
        elif kind == 1 and content["rates"]:
            content["rates"][name] = content["rates"].pop(next(iter(content["rates"])))
        elif kind == 2:
            recorder = {"spectrum": [[k, 0.5] for k in range(40)], "idealiser": {"method": name}}
            records.append({"file": name, "dead_time": number, "recorder": recorder})
        elif kind == 3 and records:
            del records[number % len(records)]
        elif kind == 4 and records:
            records[number % len(records)] |= {"patch": name, "concentrations": {name: "1 uM"}}
        elif kind == 5:
            content["classes"] = {name: {"level": number}}
        elif records:
            records[number % len(records)].pop("dead_time", None)
        text = rewritten(text, content)
        assert content_of(text) == {key: x for key, x in content.items() if x != []}
        assert PLACES not in tomllib.loads(text)
    assert [comment for comment in COMMENTS if comment not in text] == []


def test_undo_and_redo_give_back_each_text_even_after_a_restart(store, tmp_path):
    set_alpha(store, 900)
    set_alpha(store, 950)
    last, later = store.text(), Store(store.path, tmp_path / "hidden" / "spec.json")
    for way, expected in [("undo", "900"), ("undo", "800"), ("undo", "800"), ("redo", "900")]:
        later.step(way, later.revision(later.text()))
        assert later.text() == last.replace("950", expected)
    set_alpha(later, 1)
    assert later.steps(later.text())["redo"] == []


def test_an_edit_from_outside_is_neither_overwritten_nor_undone(store):
    set_alpha(store, 900)
    seen, edited = store.revision(store.text()), store.text() + "# from my editor\n"
    store.path.write_text(edited, "utf-8")
    with pytest.raises(StaleError):
        store.change("clear", seen, dict.clear)
    with pytest.raises(StaleError):
        store.step("undo", seen)
    store.step("undo", store.revision(edited))
    assert store.text() == edited


def test_an_editor_that_saves_during_a_change_wins(store):
    def edit(content):
        content["title"] = "ours"
        store.path.write_text("# theirs\n" + SPEC, "utf-8")

    with pytest.raises(StaleError):
        store.change("retitle", None, edit)
    assert store.text() == "# theirs\n" + SPEC
