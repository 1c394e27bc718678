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
from matplotlib import pyplot

import ifepanel as ife

CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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
    exec(compile(code, str(page), "exec"), names)
    pyplot.close("all")
    assert any(isinstance(value, ife.IFEModel | ife.IFEResults) for value in names.values())


def test_quickstart():
    low, high = runpy.run_path(ROOT / "examples/quickstart.py")["corrected"].conf_int().loc["x"]
    assert low < 0.5 < high


def test_union_example(capsys):
    with ignoring():
        columns = runpy.run_path(ROOT / "examples/union_membership.py")["columns"]
    assert columns["And one factor"].converged and "lag(union)" in capsys.readouterr().out


def test_rd_example(data_folder, capsys):
    runpy.run_path(ROOT / "examples/rd_spillovers.py")["main"](data_folder)
    printed = capsys.readouterr().out
    assert "All 729 firms" in printed and "Factors chosen: 1" in printed
    last = [re.findall(r"\d\.\d+", line) for line in printed.splitlines()[-4:]]
    for row in last:  # the overprojected correction gives the published analytical slopes
        assert float(row[2]) == pytest.approx(float(row[4]), abs=0.005)
    assert last[0][3] == "0.404"


def test_benchmark(data_folder):
    assert "Logit 200 x 200" in python(ROOT / "examples/benchmark.py", "speed", "--quick")


def test_monte_carlo_quick_mode(tmp_path):
    python(RUNNER, "--quick", "--jobs", 1, "--replications", 1, "--output", tmp_path)
    for name, rows in {"paper": 24 * 8, "gradient": 24, "recipe": 24, "selector": 16}.items():
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert len(table) == rows and (table.replications == 1).all()
    assert pd.read_csv(tmp_path / "beyond.csv").failed.sum() == 0


def test_monte_carlo_resumes_after_a_kill(tmp_path):
    arguments = [RUNNER, "recipe", "--quick", "--jobs", "1", "--output"]
    file = tmp_path / "killed/recipe-seed0-draws39.jsonl"
    with subprocess.Popen(
        [sys.executable, *arguments, file.parent], stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (file.exists() and file.read_text().count("\n") >= 3):
            time.sleep(0.01)
        run.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    before = file.read_text().splitlines()
    assert 3 <= len(before) < 48
    with file.open("a") as out:
        out.write('{"cell": {"fam')
    python(*arguments, file.parent)
    python(*arguments, tmp_path / "whole", "--jobs", 2)
    after = file.read_text().splitlines()
    assert after[: len(before)] == before and len([json.loads(line) for line in after]) == 48
    assert (file.parent / "recipe.csv").read_text() == (tmp_path / "whole/recipe.csv").read_text()


def test_monte_carlo_counts_failures(monkeypatch):
    monkeypatch.syspath_prepend(RUNNER.parent)
    runner = runpy.run_path(RUNNER)
    cell = {"family": "logit", "scenario": 1, "T": 4}  # its halves are too short for two factors
    with ignoring(Warning):
        table, failures = runner["summarise"]([runner["replicate"]("paper", cell, 0, 39, 0)])
    assert table.set_index("method").failed["SplitPJ"] == failures["SplitPJ"].sum() == 1


def test_the_manuals_tables_are_those_of_the_committed_summaries():
    report = runpy.run_path(RUNNER.with_name("report.py"))
    made = report["tables"](RUNNER.with_name("results"))
    pages = [page.read_text("utf-8") for page in ROOT.glob("docs/*.md")]
    assert {match[2] for page in pages for match in report["MARKED"].finditer(page)} == set(made)
    assert all(report["filled"](page, made) == page for page in pages)
    assert " | ".join(made["headline"].iloc[-1, 1:]) in (ROOT / "README.md").read_text("utf-8")
