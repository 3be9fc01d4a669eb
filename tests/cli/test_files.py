"""`ingest`, `embed`, `export` and `import` agree, whatever the format."""

import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import jlsketch
from jlsketch_service.errors import MalformedInput
from tests.client.fixtures import as_csv, contents, some_updates

MATRIX = np.random.default_rng(0).integers(1, 9, (4, 100)).astype(np.float64)
_ROWS, _COLUMNS = np.nonzero(MATRIX)
LONG = pd.DataFrame({"row": _ROWS, "at": _COLUMNS, "n": MATRIX.ravel(), "note": "spare"})
NAMES = "--key-column", "row", "--index-column", "at", "--value-column", "n"

SAVERS = {
    "long.csv": (lambda path: LONG.to_csv(path, index=False, sep=";", decimal=","), *NAMES),
    "long.tsv.gz": (lambda path: LONG.to_csv(path, index=False, sep="\t"), *NAMES),
    "long.jsonl": (lambda path: LONG.to_json(path, orient="records", lines=True), *NAMES),
    "long.parquet": (LONG.to_parquet, *NAMES),
    "long.feather": (LONG.to_feather, *NAMES),
    "wide.txt": (lambda path: np.savetxt(path, MATRIX, "%d", ","), "--format=csv", "--no-header"),
    "dense.npy": (lambda path: np.save(path, MATRIX),),
    "sparse.npz": (lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(MATRIX)),),
    "rows.svm": (lambda p: dump_svmlight_file(MATRIX, [1] * 4, p, zero_based=False), "--one-based"),
}


def read_arrow(path):
    table = pa.ipc.open_stream(Path(path).read_bytes()).read_all()
    return dict(zip(table["key"].to_pylist(), table["sketch"].to_pylist(), strict=True))


@pytest.mark.parametrize("file", SAVERS)
def test_ingest_and_embed_give_the_library_s_sketches(shell, make, file):
    save, *flags = SAVERS[file]
    save(file)
    collection = make()
    expected = dict(zip("0123", collection.transform().embed(MATRIX).tolist(), strict=True))
    assert "Ingested" in shell.ok("ingest", collection.name, file, *flags)
    assert "--again" in shell.ok("ingest", collection.name, file, *flags)
    Path("spec.json").write_text(json.dumps(collection.info().spec))
    shell.ok("embed", file, "out.arrow", "--spec", "spec.json", *flags)
    assert contents(collection) == read_arrow("out.arrow") == expected


def test_embed_folds_records_as_a_collection_does(shell, make, monkeypatch):
    monkeypatch.setattr("jlsketch_service.formats.files.source.BLOCK_BYTES", 50)
    records = [
        {"key": "z", "feature": "x", "value": 5},
        {"key": "a", "index": 3},
        {"key": "z", "features": {"y": 2}},
        {"key": "z", "feature": "y"},
        {"key": "m", "dense": [1, 2]},
        {"key": "m", "dense": [4, 4]},
    ]
    Path("mixed.ndjson.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, records)).encode()))
    for mode, length in (("set", 3), ("add", 34**0.5)):
        collection = make()
        shell.ok("ingest", collection.name, "mixed.ndjson.gz", "--mode", mode)
        shell.ok("embed", "mixed.ndjson.gz", "out.arrow", "--mode", mode, "--seed", 1)
        assert list(embedded := read_arrow("out.arrow")) == ["z", "a", "m"]
        assert embedded == contents(collection)
        assert np.linalg.norm(embedded["z"]) == pytest.approx(length, rel=0.1)


def test_embed_takes_input_dim_from_dense_rows(shell):
    np.save("rows.npy", rows := np.random.default_rng(0).normal(size=(7, 2000)).astype("f4"))
    report = shell.json("embed", "rows.npy", "out.npy", "--seed", 7)
    transform = jlsketch.make_transform(input_dim=2000, seed=7)
    assert (report["spec"], report["count"]) == (transform.spec, 7)
    np.testing.assert_array_equal(np.load("out.npy"), transform.embed(rows))


def test_a_failed_embed_leaves_the_old_output_and_its_input(shell):
    Path("bad.csv").write_text(text := as_csv([*some_updates(9), ("a", "x", "NaN")]))
    Path("out.npy").write_text("old")
    assert "line 11" in shell.fails("embed", "bad.csv", "out.npy")
    assert "the input too" in shell.fails("embed", "bad.csv", "./bad.csv")
    assert {p.name: p.read_text() for p in Path().iterdir()} == {"bad.csv": text, "out.npy": "old"}


def test_an_empty_file_has_no_sketches(shell, make):
    Path("empty.csv").touch()
    assert shell.json("ingest", make().name, "empty.csv")["applied"] == 0
    shell.ok("embed", "empty.csv", "out.npy", "--output-dim", 32)
    assert np.load("out.npy").shape == (0, 32)


def test_sketches_travel_in_every_output_format(shell, client, make):
    source = make()
    source.update(some_updates(200))
    expected = contents(source)
    for ending in ("arrow", "parquet", "ndjson", "npy", "csv", "tsv"):
        shell.ok("export", source.name, f"out.{ending}")
    assert np.load("out.npy").tolist() == list(expected.values())
    for path, delimiter in (("out.csv", ","), ("out.tsv", "\t")):
        _, *rows = csv.reader(Path(path).read_text().splitlines(), delimiter=delimiter)
        assert {key: list(map(float, cells)) for key, *cells in rows} == expected
    for path in ("out.parquet", "out.ndjson"):
        shell.ok("ingest", (copy := make()).name, path)
        assert contents(copy) == expected
    assert "fingerprint" in shell.fails("import", make(seed=2).name, "out.arrow")
    assert shell.json("import", "cli-moved", "out.arrow", "--create") == {"applied": 5}
    assert contents(client.collection("cli-moved")) == expected
    client.delete_collection("cli-moved")


def test_a_parquet_export_gives_its_spec_and_import_points_to_what_works(shell, client, make):
    (source := make()).update(some_updates(20))
    for path in ("out.arrow", "out.parquet"):
        shell.ok("export", source.name, path)
    assert "--create" in shell.fails("import", "cli-copy", "out.arrow")
    assert "jlsketch ingest" in shell.fails("import", "cli-copy", "out.parquet", "--create")
    assert "cli-copy" not in shell.ok("list")
    with pytest.raises(MalformedInput, match="jlsketch ingest"):
        source.import_from("out.parquet")
    LONG.to_parquet("plain.parquet")
    assert "holds no spec" in shell.fails("create", "cli-copy", "--spec", "plain.parquet")
    shell.ok("create", "cli-copy", "--spec", "out.parquet")
    shell.ok("ingest", "cli-copy", "out.parquet")
    assert contents(client.collection("cli-copy")) == contents(source)
    client.delete_collection("cli-copy")


def test_sketches_without_a_fingerprint_are_not_taken_for_vectors(shell, make):
    (collection := make(output_dim=32)).update(some_updates(20))
    name, before = collection.name, contents(collection)
    for path in ("out.csv", "out.tsv", "out.npy"):
        shell.ok("export", name, path)
        assert ".arrow, .parquet or .ndjson" in shell.fails("ingest", name, path)
        assert "fingerprint" in shell.fails("search", name, "--file", path)
    assert contents(collection) == before
    assert shell.json("ingest", name, "out.npy", "--format", "npy")["applied"] == 5
    assert shell.json("ingest", make(input_dim=32, output_dim=32).name, "out.npy")["applied"] == 5


def test_a_key_cannot_become_a_spreadsheet_s_formula(shell, make):
    written = {
        "=1+1": "'=1+1",
        "@SUM(A1)": "'@SUM(A1)",
        "+cmd": "'+cmd",
        " -2+3": "' -2+3",
        "\t=1": "\\t=1",
        'a";=1,b': 'a";=1,b',
        "-5": "-5",
    }
    (collection := make()).update(key=list(written), feature="x")
    shell.ok("export", collection.name, "out.csv")
    with open("out.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)][1:] == [written[key] for key in sorted(written)]


def test_a_bad_line_late_in_a_file_is_named_and_the_mended_file_counts_once(shell, make):
    updates = [(f"k{i % 7}", f"{i % 997:0300}", 1) for i in range(40_000)]
    Path("big.csv").write_text(as_csv([*updates[:-1], ("k0", "x", "many")]))
    collection, whole = make(), make()
    line = shell.fails("ingest", collection.name, "big.csv")
    sent = collection.info().applied
    assert 0 < sent < 40_000
    assert "line 40001" in line
    assert f"The first {sent:,} records are in" in line
    Path("big.csv").write_text(as_csv(updates))
    assert f"Skipped the first {sent:,}" in shell.ok("ingest", collection.name, "big.csv")
    whole.update(updates)
    assert contents(collection) == contents(whole)
