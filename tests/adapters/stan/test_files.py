"""Stan's files as people really have them, made from one recorded run of common.stan; and the command."""

import csv
import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsecf as secf
from tests.adapters import common
from torchsecf.__main__ import main

HERE = Path(__file__).parent
NAMES = [f"common{kind}_{chain}.csv" for kind in ("", "_diagnostic") for chain in (1, 2)]
NUMBER = r"-?\d+\.\d+(e-\d+)?"
pytestmark = pytest.mark.filterwarnings("error:The scores do not fit")


def copy(folder, change=str, only=NAMES, rename=str):
    """The run with `change` made to the text of `only` some files, and its output files' paths."""
    for name in NAMES:
        text = (HERE / name).read_text()
        text = change(text) if name in only else text
        (folder / rename(name)).write_bytes(text if isinstance(text, bytes) else text.encode())
    return [folder / rename(name) for name in NAMES[:2]]


def rows(change):
    """A change to each row of numbers."""
    return lambda text: re.sub(r"(?m)^-?\d.*$", lambda row: change(row[0]), text)


def with_warm_up(text, flag):
    first = re.search(r"(?m)^-?\d.*\n", text)[0]
    text = re.sub(r"(?m)^lp__.*\n", lambda header: header[0] + first * 334, text)
    return re.sub(
        "num_samples = 150",
        "num_samples = 449",
        re.sub("thin = 1.*", "thin = 3", re.sub("save_warmup = .*", f"save_warmup = {flag}", text)),
    )


def through_pandas(change, **options):
    """A change to the table, which is then saved as pandas saves it, with no comments."""
    return lambda text: change(pd.read_csv(io.StringIO(text), comment="#")).to_csv(**options)


def contents(draws):
    return draws.samples, draws.scores, draws.sites, draws.num_chains


@pytest.fixture(scope="module")
def clean():
    return secf.from_cmdstan([HERE / name for name in NAMES[:2]])


def test_the_recorded_run_gives_the_closed_forms(clean):
    table = secf.summary(clean)
    common.check(table)
    predicted = table["predicted"]
    assert abs(predicted["mean"] - 3) < 4 * predicted["mcse"]
    assert 0.5 < predicted["gain"] < 1.5


def test_elements_are_under_their_own_names(clean):
    frame = pd.concat([pd.read_csv(HERE / name, comment="#") for name in NAMES[:2]])
    for column, found in {
        "a.2.1": clean.sites["a"][:, 1, 0],
        "factor.3.2": clean.sites["factor"][:, 2, 1],
        "pair:2.2": clean.sites["pair:2"][:, 1],
        "z.imag": clean.sites["z.imag"],
    }.items():
        np.testing.assert_allclose(found, frame[column], rtol=1e-12)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_decides_whether_slow_reading_shows_a_bar(progress, monkeypatch, capsys):
    monkeypatch.setattr("torchsecf.progress._PATIENCE", 0)
    secf.from_cmdstan([HERE / name for name in NAMES[:2]], progress=progress)
    assert ("Reading" in capsys.readouterr().err) == progress


SAME = {
    "Windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "old Mac": lambda text: text.replace("\n", "\r"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: text.replace("\n", "\n \n,,\n"),
    "semicolons": lambda text: text.replace(",", ";"),
    "R's write.csv2": lambda text: rows(lambda row: row.replace(".", ","))(text.replace(",", ";")),
    "pasted from a page": lambda text: f"```csv\n{text}\n```\n",
    "tabs": lambda text: text.replace(",", "\t"),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "no comments": lambda text: re.sub(r"(?m)^#.*\n", "", text),
    "warm-up": lambda text: with_warm_up(text, "true"),
    "older spellings": lambda text: with_warm_up(text, "1").replace(",divergent__", ",n_divergent__"),
    "RStan's spellings": lambda text: (
        with_warm_up(text, "1").replace("num_samples = 449", "iter=1449").replace("num_warmup = ", "warmup=")
    ),
    "a large lp__": rows(lambda row: f"{float(row.partition(',')[0]) - 1e7:.8g},{row.partition(',')[2]}"),
    "pandas's index": through_pandas(lambda frame: frame),
    "R's row names": through_pandas(
        lambda frame: frame.rename(lambda row: str(row + 1)),
        sep=" ",
        index_label=False,
        quoting=csv.QUOTE_NONNUMERIC,
    ),
    "R's names": lambda text: re.sub(r"(\b(?:[pg]_)?a\.\d\.\d)", r"\1.", text),
    "added columns": through_pandas(
        lambda frame: frame.assign(X=frame.index + 1, chain=1, note="fine, so far", **{".draw": 7}),
        index=False,
    ),
    "the sampler's columns last": through_pandas(
        lambda frame: frame[[*frame.columns[7:], *frame.columns[:7].str.lower()]], index=False
    ),
    "brackets": lambda text: re.sub(r"(\b(?:[pg]_)?a)\.(\d)\.(\d)", r'"\1[\2,\3]"', text),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_reads_the_same(name, clean, tmp_path):
    torch.testing.assert_close(
        contents(secf.from_cmdstan(copy(tmp_path, SAME[name]))), contents(clean), atol=0, rtol=0
    )


def test_the_files_are_found_however_they_are_named_or_given(clean, tmp_path):
    folders = [tmp_path / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
    copy(folders[2], rename=lambda name: name.replace("common_diagnostic", "latent"))
    for source, diagnostics in (
        (copy(folders[0], lambda text: gzip.compress(text.encode()), rename="{}.gz".format), None),
        (copy(folders[1], rename=lambda name: name.replace("_diagnostic", "-diagnostic")), None),
        (str(folders[1] / "*.csv"), None),
        (copy(tmp_path, rename=lambda name: name.replace(".csv", ".CSV")), None),
        (folders[2] / "common_*.csv", [folders[2] / "latent_2.csv", folders[2] / "latent_1.csv"]),
    ):
        torch.testing.assert_close(contents(secf.from_cmdstan(source, diagnostics)), contents(clean))


@pytest.mark.parametrize("only", [NAMES, NAMES[1::2], NAMES[2:]])
@pytest.mark.parametrize(
    "change",
    [lambda frame: frame[sorted(frame)], lambda frame: frame.iloc[:, ::-1].rename(columns=str.upper)],
)
def test_reordered_and_recased_columns_keep_each_gradient_with_its_point(change, only, clean, tmp_path):
    draws = secf.from_cmdstan(copy(tmp_path, through_pandas(change), only))
    torch.testing.assert_close({name.lower(): site for name, site in draws.sites.items()}, clean.sites)
    ours, theirs = (found.samples[0].argsort() for found in (draws, clean))
    torch.testing.assert_close(draws.samples[:, ours], clean.samples[:, theirs])
    torch.testing.assert_close(draws.scores[:, ours], clean.scores[:, theirs])


def test_chains_stacked_in_one_table_are_split(clean, tmp_path):
    frames = [pd.read_csv(HERE / name, comment="#") for name in NAMES[:2]]
    pd.concat(frames, keys=[1, 2], names=["chain__", "iter__"]).to_csv(tmp_path / "draws.csv")
    draws = secf.from_cmdstan(tmp_path / "draws.csv", HERE / "*diagnostic*.csv")
    torch.testing.assert_close(contents(draws), contents(clean))


def test_warm_up_that_pandas_left_unmarked_in_one_file_is_dropped(clean, tmp_path):
    outputs = copy(tmp_path, SAME["warm-up"])
    for path in outputs:
        pd.read_csv(path, comment="#").to_csv(path)
    torch.testing.assert_close(contents(secf.from_cmdstan(outputs)), contents(clean))


def test_a_folder_gives_its_draws_and_not_its_other_tables(clean, tmp_path):
    (tmp_path / "summary.csv").write_text("name,Mean\nlp__x,1\n")
    (tmp_path / "stansummary.csv").write_text('name,Mean\n"lp__",-7.2\n"accept_stat__",0.9\n')
    (tmp_path / "mode.csv").write_text("# method = optimize\nlp__,scale\n-1,1.5\n")
    with pytest.raises(ValueError, match="no CSV file of Stan's MCMC draws"):
        secf.from_cmdstan(tmp_path)
    first, second = copy(tmp_path)
    for source in tmp_path, f"{first},{second}":
        torch.testing.assert_close(contents(secf.from_cmdstan(source)), contents(clean))
    second.write_text(second.read_text()[:500])
    with pytest.raises(ValueError, match=NAMES[1]):
        secf.from_cmdstan(tmp_path)


@pytest.mark.parametrize("save", [str, through_pandas(lambda frame: frame)])
@pytest.mark.parametrize("name", ["p_scale", "g_scale"])
def test_a_parameter_named_like_a_momentum_or_a_gradient_is_a_point(name, save, clean, tmp_path):
    outputs = copy(tmp_path, lambda text: save(text.replace("share.1,", f"{name},")))
    draws = secf.from_cmdstan(outputs)
    torch.testing.assert_close((draws.samples, draws.scores), (clean.samples, clean.scores))


def test_a_repeated_name_out_of_cmdstans_order_is_refused(tmp_path):
    def reverse(text):
        text = text.replace("share.1,", "p_scale,")
        return re.sub(r"(?m)^[^#].*$", lambda line: ",".join(line[0].split(",")[::-1]), text)

    with pytest.raises(ValueError, match="name is repeated"):
        secf.from_cmdstan(copy(tmp_path, reverse, NAMES[2:]))


def test_named_data_files_that_differ_are_refused(tmp_path):
    def change(text):
        return text.replace("#   file =  (Default)", f"#   file = week{text.count('common_2')}.json")

    with pytest.raises(ValueError, match=r"has the data file 'week1\.json'"):
        secf.from_cmdstan(copy(tmp_path, change))


def test_six_figures_give_the_same_answer(clean, tmp_path):
    rounded = secf.from_cmdstan(
        copy(tmp_path, rows(lambda row: re.sub(NUMBER, lambda x: f"{float(x[0]):.6g}", row)))
    )
    found, expected = (secf.estimate(lambda s: s["a"], draws, secf.ZV(2)) for draws in (rounded, clean))
    assert ((found.mean - expected.mean).abs() < expected.mcse / 100).all()


def test_parameters_named_like_a_diagnostic_files_columns_are_parameters(tmp_path):
    def change(text):
        if ",p_scale" in text:
            return text
        text = re.sub(r"(?m)^((?:[^#,\n]*,){9}[^,\n]*),.*$", r"\1", text)
        return text.replace("scale,share.1,share.2", "x,p_x,g_x")

    assert list(secf.from_cmdstan(copy(tmp_path, change)).sites) == ["x", "p_x", "g_x"]


REFUSED = {
    "cut off in mid-row": (lambda text: text[: text.rindex(",", 0, len(text) // 2)], 1),
    "cut off at row": (lambda text: text[: text.rindex("\n", 0, len(text) // 2) + 1], 3),
    "cut off or damaged": (lambda text: gzip.compress(text.encode())[:9000], 1),
    "different runs": (rows(lambda row: "-1" + row.lstrip("-")), 3),
    "has the model 'other'": (lambda text: text.replace("common_model", "other"), 1),
    "different models": (lambda text: text.replace("predicted", "renamed"), 1),
    "has the same draws": (lambda text: (HERE / NAMES[0]).read_text(), 1),
    "'variational'": (lambda text: text.replace("method = sample", "method = variational"), 0),
    "no draws from HMC": (lambda text: "lp__,log_p__,log_g__,scale\n0,1,1,1\n", 0),
    "other separators": (lambda text: rows(lambda row: row.replace(".", ",", 1))(text.replace(",", ";")), 2),
    "decimal commas": (rows(lambda row: row.replace(".", ",")), 0),
    "warm-up cannot be told": (lambda text: text.replace("save_warmup = false", "save_warmup = true"), 2),
    "nan or inf in a parameter": (rows(lambda row: row.rsplit(",", 1)[0] + ",nan"), 2),
    "nan or inf in lp__ at draw 1": (rows(lambda row: "nan," + row.split(",", 1)[1]), 1),
    "'#NAME?' on line": (rows(lambda row: "#NAME?," + row.split(",", 1)[1]), 0),
    "without the rest of its point": (through_pandas(lambda frame: frame.iloc[:, :-1]), 2),
    "not CmdStan's output": (lambda text: "", 0),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_named_with_the_cause(cause, tmp_path, capsys):
    change, number = REFUSED[cause]
    assert main(["summary", *map(str, copy(tmp_path, change, [NAMES[number]]))]) == 1
    out, err = capsys.readouterr()
    assert not out
    assert err.count("\n") == 1
    assert cause in err
    assert NAMES[number] in err


def test_without_diagnostic_files_the_option_is_given(tmp_path):
    outputs = copy(tmp_path)
    (tmp_path / NAMES[3]).unlink()
    with pytest.raises(
        ValueError, match=r"common_2.csv has no diagnostic.*save_diagnostics=True.*diagnostic_file="
    ):
        secf.from_cmdstan(outputs)


def test_a_file_too_large_for_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsecf.linalg.memory.available_bytes", lambda device: 1e8)
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(10**8)
    with pytest.raises(ValueError, match=r"large.csv needs .* of memory"):
        secf.from_cmdstan(tmp_path / "large.csv")


def test_the_evidence_of_a_stan_run_is_refused(clean):
    with pytest.raises(ValueError, match="lp__ lacks the constants"):
        secf.log_evidence(clean)


def test_the_command_filters_counts_from_one_and_keeps_names_as_text(tmp_path, capsys):
    def change(text):
        if ",p_scale" in text:
            return text
        text = text.replace("predicted", "=<b>1+1").replace("z.imag", "spoiled")
        return re.sub(r"(?m)^(-?\d(?:[^,\n]*,){5})0(,.*,)[^,\n]*$", r"\g<1>1\2inf", text, count=1)

    files, target = copy(tmp_path, change), tmp_path / "table.csv"
    options = ["-i", "a[2, 1]", "-i", "s*", "-i", "=<b>1+1", "--prob", "0.5", "--csv", str(target)]
    assert main(["summary", *map(str, files), *options]) == 0
    out, err = capsys.readouterr()
    assert "recorded 2 divergences" in out
    assert "Found NaN or infinity in spoiled" in err
    table = {row["name"]: row for row in csv.DictReader(target.read_text().splitlines())}
    assert list(table) == ["scale", "share[1]", "share[2]", "share[3]", "a[2,1]", "'=<b>1+1", "spoiled"]
    assert [name for name, row in table.items() if row["75.0%"] == "nan"] == ["spoiled"]
    assert float(table["a[2,1]"]["mean"]) == pytest.approx(11, abs=0.02)
    with pytest.warns(secf.SteinWarning):
        assert "=&lt;b&gt;1+1" in secf.summary(secf.from_cmdstan(files), secf.MC())._repr_html_()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-i", "sigma"], "Nothing is called sigma"),
        (["--csv", str(HERE / NAMES[1])], "exists"),
        (["none.csv"], "none.csv cannot be read"),
    ],
)
def test_the_command_refuses_in_one_line(options, cause, capsys):
    assert main(["summary", str(HERE / NAMES[0]), *options]) == 1
    assert re.fullmatch(f"torchsecf: .*{cause}.*\n", capsys.readouterr().err)


def test_sites_chooses_the_rows(clean, capsys):
    whole, some = (secf.summary(clean, secf.ZV(), sites=sites) for sites in (None, ["z", "scale", "pair"]))
    assert list(some) == ["z.real", "z.imag", "scale", "pair:1", "pair:2"]
    torch.testing.assert_close(some["scale"], whole["scale"])
    assert list(secf.summary(clean, secf.MC(), sites="scale")) == ["scale"]
    for sites, cause in (["sigma"], "no site 'sigma'. Choose from scale"), ([], "nothing to tabulate"):
        with pytest.raises(ValueError, match=cause):
            secf.summary(clean, sites=sites)
    assert main(["summary", str(HERE / NAMES[0]), "--sites", "scale,a[1,2]", "z"]) == 0
    rows = capsys.readouterr().out.split("\n\n")[0].splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["scale", "a[1,2]", "z.real", "z.imag"]


@pytest.mark.slow
def test_the_command_has_help_and_imports_no_sampler():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchsecf", "summary", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--csv FILE" in result.stdout
    assert not re.search(r"\| +(arviz|cmdstanpy|numpyro|nutpie|pymc|xarray)$", result.stderr, re.MULTILINE)


def test_a_function_that_no_index_follows_keeps_a_sound_quantile(clean):
    # Under LKJ(4) the square of the factor's last entry is Beta(4, 1), and even in both of its coordinates.
    levels = torch.tensor([0.05, 0.5, 0.95], dtype=torch.float64)
    result = secf.quantile(lambda s: s["factor"][:, 2, 2], clean, levels)
    assert ((result.mean - levels**0.125).abs() < 3 * result.mc_mcse).all()
    assert (result.mcse < 1.5 * result.mc_mcse).all()


def test_a_failed_score_check_gives_advice_for_stan(tmp_path):
    spoiled = rows(lambda row: f"{row.rpartition(',')[0]},{float(row.rpartition(',')[2]) / 5 + 1:.8g}")
    with pytest.warns(secf.SteinWarning, match="scores do not fit.*<lower=") as caught:
        secf.summary(secf.from_cmdstan(copy(tmp_path, spoiled, NAMES[2:])), secf.ZV(), sites=["scale"])
    assert not any(re.search("eval|from_pyro|has changed", str(w.message)) for w in caught)
