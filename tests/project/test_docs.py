"""The code in the manual and the examples runs, and says what it should."""

import json
import re
import runpy
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from helpers import ROOT, ignoring, python

import ifepanel as ife

CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
DECIMAL = re.compile(r"-?\d+\.\d+")
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if CODE.search(p.read_text("utf-8"))
]
RUNNER = ROOT / "examples/monte_carlo/run.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual(page, request, tmp_path, monkeypatch):
    code = "\n".join(CODE.findall(page.read_text("utf-8")))
    if "load_rd" in code:
        monkeypatch.setenv("IFEPANEL_DATA", str(request.getfixturevalue("data_folder")))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    shown = page.read_text("utf-8")
    again = runpy.run_path(ROOT / "docs/refresh.py")["refreshed"](shown, names)
    numbers = [list(map(float, DECIMAL.findall(text))) for text in (again, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.01, abs=0.002), "run docs/refresh.py"
    assert re.findall("[A-Za-z]+", again) == re.findall("[A-Za-z]+", shown)
    assert any(
        isinstance(value, ife.IFEModel | ife.IFEResults | ife.IFETreatment)
        for value in names.values()
    )


def test_quickstart():
    low, high = runpy.run_path(ROOT / "examples/quickstart.py")["corrected"].conf_int().loc["x"]
    assert low < 0.5 < high


def test_union_example(capsys):
    columns = runpy.run_path(ROOT / "examples/union_membership.py")["columns"]
    assert all(res.converged for res in columns.values())
    assert "These checks fail: serial correlation" in capsys.readouterr().out


def test_rd_example(data_folder, capsys):
    runpy.run_path(ROOT / "examples/rd_spillovers.py")["main"](data_folder)
    printed = capsys.readouterr().out
    assert "All 729 firms" in printed and "Factors chosen by the ratio: 1" in printed
    page = (ROOT / "docs/evidence/rd-replication.md").read_text("utf-8")
    assert all(
        cell in printed for cell in re.findall(r"\d\.\d{3} \(.{5}\)", page.split("## Which")[0])
    )
    last = [re.findall(r"\d\.\d+", line) for line in printed.splitlines()[-4:]]
    for row in last:  # the overprojected correction gives the published analytical slopes
        assert float(row[4]) == pytest.approx(float(row[6]), abs=0.005)
    assert last[0][5] == "0.404"


def test_benchmark():
    assert "Logit 200 x 200" in python(ROOT / "examples/benchmark.py", "fits", "--quick")


def test_monte_carlo_quick_mode(tmp_path):
    rows = {"gradient": 24, "weak": 8 * 3}
    python(
        RUNNER, *rows, "beyond", "--quick", "--jobs", 1, "--replications", 1, "--output", tmp_path
    )
    for name, count in rows.items():
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert len(table) == count and (table.replications == 1).all()
    assert pd.read_csv(tmp_path / "beyond.csv").failed.sum() == 0


def test_every_study_runs(monkeypatch):
    monkeypatch.syspath_prepend(RUNNER.parent)
    runner = runpy.run_path(RUNNER)
    for name, study in runner["STUDIES"].items():
        rows = runner["replicate"](name, study.cells[0], 0, 39, 0)["rows"]
        assert rows and not any("error" in row for row in rows), name


def test_monte_carlo_resumes_after_a_kill(tmp_path):
    arguments = [RUNNER, "recipe", "--quick", "--only", "'T': 20", "--jobs", "1", "--output"]
    file = tmp_path / "killed/recipe-seed0-draws39.jsonl"
    with subprocess.Popen(
        [sys.executable, *arguments, file.parent], stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (file.exists() and file.read_text().count("\n") >= 3):
            time.sleep(0.01)
        run.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    before = file.read_text().splitlines()
    assert 3 <= len(before) < 16
    with file.open("a") as out:
        out.write('{"cell": {"fam')
    python(*arguments, file.parent)
    python(*arguments, tmp_path / "whole", "--jobs", 2)
    after = file.read_text().splitlines()
    assert after[: len(before)] == before and len([json.loads(line) for line in after]) == 16
    assert (file.parent / "recipe.csv").read_text() == (tmp_path / "whole/recipe.csv").read_text()


def test_monte_carlo_counts_failures(monkeypatch):
    monkeypatch.syspath_prepend(RUNNER.parent)
    runner = runpy.run_path(RUNNER)
    cell = {"family": "logit", "scenario": 1, "T": 4}  # its halves are too short for two factors
    with ignoring(Warning):
        table, failures = runner["summarise"]([runner["replicate"]("paper", cell, 0, 39, 0)])
    assert table.set_index("method").failed["SplitPJ"] == failures["SplitPJ"].sum() == 1


def test_a_new_summary_replaces_only_its_own_cells(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(RUNNER.parent)
    store = runpy.run_path(RUNNER.with_name("report.py"))["store"]
    stored = pd.read_csv(RUNNER.with_name("results") / "weak.csv")
    is_new = stored.strength == 0.1
    (tmp_path / "new").mkdir()
    stored.to_csv(tmp_path / "weak.csv", index=False)
    stored[is_new].assign(commit="new").to_csv(summary := tmp_path / "new/weak.csv", index=False)
    store(summary, tmp_path)
    expected = stored.assign(commit=stored.commit.mask(is_new, "new"))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "weak.csv"), expected)
    stored.assign(replications=2).to_csv(summary, index=False)
    with pytest.raises(SystemExit, match="fewer than"):
        store(summary, tmp_path)


def test_the_manuals_tables_are_those_of_the_committed_summaries(monkeypatch):
    monkeypatch.syspath_prepend(RUNNER.parent)
    report = runpy.run_path(RUNNER.with_name("report.py"))
    made = report["tables"](RUNNER.with_name("results"))
    pages = [page.read_text("utf-8") for page in ROOT.glob("docs/evidence/*.md")]
    assert {match[2] for page in pages for match in report["MARKED"].finditer(page)} == set(made)
    assert all(report["filled"](page, made) == page for page in pages)
    placebo = made["placebo-held-out"].iloc[-1]
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    assert all(f"{float(placebo[m]):.0%} of" in readme for m in ("Recommended", "Bootstrap"))
