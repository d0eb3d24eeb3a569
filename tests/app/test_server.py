"""The server's rules and requests. Each test talks only to a server that it started itself."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import ionchan
from ionchan.app import folder as folders
from ionchan.app.server import Server
from tests.app.conftest import SPEC, square_trace, write_dwells
from tests.app.driving import Client, serving


def test_it_listens_on_the_loopback_address_with_a_new_token_each_time(folder):
    servers = [Server(folder), Server(folder / "spec.toml")]
    assert [server.socket.getsockname()[0] for server in servers] == ["127.0.0.1"] * 2
    assert len({Client(server.address).token for server in servers}) == 2
    with pytest.raises(ionchan.InputError, match="cannot be used"):
        Server(folder, servers[0].socket.getsockname()[1])
    for server in servers:
        server.socket.close()


def test_every_request_needs_the_token_and_our_host_and_origin(client, folder):
    page, call = f"/?token={client.token}", f"/{client.token}/call/edit"
    revision = client.ask("pulse")["revision"]
    body = json.dumps(
        {"spec": "spec.toml", "revision": revision, "label": "", "changes": [[["title"], "new"]]}
    )
    refused = [
        *map(client.request, ["/", "/?token=", "/?token=wrong", "/x/static/page.js"]),
        client.request("/x/call/edit", body),
        client.request(page, Host=f"other.test:{client.port}"),
        client.request(call, body, Host=f"other.test:{client.port}"),
        *(client.request(call, body, Origin=o) for o in ("http://other.test", "null")),
        client.request(call, body, Origin=f"http://127.0.0.1:{client.port + 1}"),
    ]
    assert {answer.status for answer in refused} == {403}
    assert not any(client.token.encode() in answer.body for answer in refused)
    assert (folder / "spec.toml").read_text("utf-8") == SPEC
    assert client.request(call, body, Origin=f"http://127.0.0.1:{client.port}").status == 200
    assert "default-src 'self'" in client.request(page).headers["Content-Security-Policy"]


def test_no_file_outside_the_folder_is_reached(client, folder):
    outside = folder.parent / "outside"
    outside.mkdir()
    write_dwells(outside / "other.csv", seed=2)
    (outside / "spec.toml").write_text(SPEC, "utf-8")
    (outside / "summary.json").write_text("{}")
    (folder / "link.csv").symlink_to(outside / "other.csv")
    for name in ("linked", "figures", "analyses"):
        (folder / name).symlink_to(outside)
    before = sorted(outside.iterdir())
    assert [row["name"] for row in client.ask("listing")] == ["cell.csv", "spec.toml"]

    own = {"spec": "spec.toml", "revision": client.ask("pulse")["revision"]}
    for name in (
        "../outside/other.csv",
        str(outside / "other.csv"),
        "link.csv",
        "linked/other.csv",
    ):
        for status, answer in [
            client.attempt("add", **own, names=[name], options={}),
            client.attempt("edit", **own, label="", changes=[[["records", 0, "file"], name]]),
            client.attempt("import_mechanism", **own, name=name),
            client.attempt("state", spec=name.replace("other.csv", "spec.toml")),
        ]:
            assert status == 400 and "outside the opened folder" in answer["error"]
        assert client.request(f"/{client.token}/file/{name}").status == 404
    export = client.attempt("export", spec="spec.toml", record=0, figure="mechanism", ending="svg")
    assert "outside the opened folder" in export[1]["error"]

    moved = f"written_in = '{outside}'\n" + SPEC.replace("cell.csv", "other.csv")
    for text in (SPEC.replace("cell.csv", "../outside/other.csv"), moved):
        (folder / "spec.toml").write_text(text, "utf-8")
        assert "outside the opened folder" in client.ask("state")["mistake"]
        assert client.attempt("mixtures", spec="spec.toml", record=0)[0] == 400
    assert sorted(outside.iterdir()) == before


def test_only_results_are_served_and_they_can_run_no_script(client):
    assert client.request(f"/{client.token}/file/cell.csv").status == 404
    name = client.ask("export", record=0, figure="mechanism", ending="svg")["file"]
    answer = client.request(f"/{client.token}/file/{name}")
    assert b"<svg" in answer.body and answer.headers["Content-Security-Policy"].startswith(
        "sandbox"
    )


def test_bad_requests_get_a_message_and_change_nothing(client, folder):
    own = {"spec": "spec.toml", "revision": client.ask("pulse")["revision"], "label": ""}
    for change in [
        [["records", 0, "dead_time"], "soon"],
        [["records", 0, "dead_time"], None],
        [["records", 0, "voltage"], -100],
        [["records", 0, "exclude"], [[0, 1e6]]],
        [["records", 5, "patch"], "a"],
        [["states"], 3],
        [["written_in"], "elsewhere"],
    ]:
        assert client.attempt("edit", **own, changes=[change])[0] == 400, change
    assert client.attempt("edit", **own | {"spec": "cell.csv"}, changes=[])[0] == 400
    assert client.attempt("edit", **own | {"revision": "old"}, changes=[])[0] == 409
    assert client.attempt("_open", path="..")[0] == client.attempt("lines")[0] == 400
    assert client.request(f"/{client.token}/call/state", "{").status == 400
    assert (folder / "spec.toml").read_text("utf-8") == SPEC


def test_a_folder_is_opened_only_as_the_system_dialog_says(client, folder, monkeypatch):
    (other := folder.parent / "other").mkdir()
    stale = client.ask("pulse")["revision"]
    (other / "spec.toml").write_text(SPEC, "utf-8")
    for chosen, opened in [(None, folder), (other, other)]:
        monkeypatch.setattr(folders, "choose", lambda chosen=chosen: chosen)
        assert client.attempt("choose_folder") == (200, chosen is not None)
        assert client.ask("state")["folder"] == str(opened.resolve())
    assert client.attempt("step", spec="spec.toml", revision=stale, way="undo")[0] == 409


@pytest.mark.parametrize("pixels", [40, 1000, 10_000])
def test_the_lines_of_sweeps_are_the_ranges_of_their_samples(tmp_path, pixels):
    current, levels = (values[:20_004] for values in square_trace())
    np.save(tmp_path / "cell.npy", current.reshape(4, -1))
    with serving(tmp_path) as address:
        client = Client(address)
        client.change("add", names=["cell.npy"], options={"sampling": 1e-4, "polarity": "down"})
        view = {"record": 0, "first": 1234.5, "last": 20_004, "pixels": pixels}
        recorded, cleaned = (client.ask("lines", **view, shown=s) for s in ("recorded", "cleaned"))
    starts = np.arange(recorded["first"], len(current), recorded["each"])
    assert starts[0] <= 1234 and pixels <= len(starts) <= 2 * pixels + 2

    def ranges(values):
        return np.array([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])

    assert np.array_equal(recorded["current"], ranges(current))
    assert np.abs(cleaned["current"] - ranges(current)).max() < 0.3
    assert np.mean(np.abs(np.array(cleaned["ideal"], float) - ranges(-4 * levels)) < 0.1) > 0.99


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_a_spec_from_the_command_line_opens_with_its_trace(tmp_path):
    np.save(tmp_path / "cell.npy", square_trace()[0])
    ionchan.init(tmp_path / "cell.npy", tmp_path / "mine.toml", sampling=1e-4, dead_time="400 us")
    with serving(tmp_path) as address:
        client = Client(address, Client(address).attempt("state")[1]["spec"])
        client.finish(client.ask("read_trace", record=0))
        assert client.spec == "mine.toml" and client.ask("trace", record=0)["alike"]
        client.change("idealise", record=0, label="", changes={"smoothing": "1 kHz"})
    (record,) = ionchan.load(tmp_path / "mine.toml").records
    assert record.files[0].parent.name == "cell-1" and record.dead_time.open == 400e-6


def test_the_command_prints_its_address_and_killing_it_loses_nothing(folder):
    command = [sys.executable, "-m", "ionchan", "app", str(folder), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{32}", address)
            Client(address).edit([["rates", "alpha", "value"], 123])
        finally:
            process.kill()
    assert ionchan.load(folder / "spec.toml").mechanism.values["alpha"] == 123
    with serving(folder) as address:
        Client(address).change("step", way="undo")
    assert (folder / "spec.toml").read_text("utf-8") == SPEC
