import re
import shutil
import subprocess

import numpy as np
import pytest

from pipeline import load, report, summarize
from pipeline.reporting.latex import escaped, latex
from tests.store.stores import SETTINGS, made

NASTY = r"[5% & $x_1^2$] {a}\b ~#<ε-Δ> -- é"


def body(table):
    rows = table.split("\\midrule\n")[1].split("\n\\bottomrule")[0].splitlines()
    return [row.removesuffix(r" \\").split(" & ") for row in rows]


def test_cells_are_the_means_to_their_precision_with_the_best_in_bold(store):
    ds = load(made(store))
    for row, budget in zip(body(latex(ds)), (2, 5), strict=True):
        best = summarize(ds).sel(policy="olfc", T=3, B=budget, p0=0.1)
        mean, error = re.fullmatch(r"\$\\mathbf\{(.*) \\pm (.*)\}\$", row[-1]).groups()
        assert abs(float(mean) - best.risk) < best.risk_se / 4
        assert float(error) == pytest.approx(best.risk_se.item(), rel=0.2)
        assert len(error.lstrip("0.")) <= 2
        assert len(mean.split(".")[1]) == len(error.split(".")[1])
        assert "".join(row).count("mathbf") == 1


def test_the_best_is_the_highest_power_and_never_a_cell_with_failures(store):
    ds = load(made(store, [("na", 1), ("a", 4), ("b", 30)], B=[1], failed=[("b", 0)]))
    bold = [
        ["mathbf" in c for c in body(latex(ds, *a))[0][2:]] for a in ([], ["power"], ["risk", True])
    ]
    assert np.argmax(bold, axis=1).tolist() == [1, 1, 0]


def test_text_is_escaped():
    assert escaped(r"a_b 5% \x ρ") == r"a\_b 5\% \textbackslash{}x $\rho$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_table_of_several_stores_compiles(tmp_path):
    for noise in (1, 2):
        made(
            tmp_path / f"s{noise}.zarr",
            [("na", 1), ("my_rule", 2), ("dsb", 3), ("seq", 1)],
            B=[2, 1e7],
            failed=[("dsb", 1)],
            settings=SETTINGS | {"model.noise_var": noise},
            traits={"my_rule": {"title": NASTY}, "seq": {"sequential": True}},
        )
    flags = "--latex", str(tmp_path / "t.tex"), "--no-figures"
    assert report.main([str(tmp_path / "s*.zarr"), *flags]) == 0
    assert len(body((tmp_path / "t.tex").read_text("utf-8"))) == 4
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
