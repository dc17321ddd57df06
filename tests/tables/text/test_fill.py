"""`jaxcomp fill`. Each file is compared byte for byte with the same dialect of the true table."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re

import numpy as np
import pytest

from jaxcomp.tables.text import encodings
from tests.full_disk import full_after

HOLES = """\
name,größe,b,c,d
Zoë,1.5,3.00,4.5,7.5
Bob,2.5,{0},7.5,12.5
Cy,4,8,12,20
Di,{1},7,10.5,17.5
Ed,9.5,19,28.5,47.5
Flo,6,12,18,{2}
Gus,0.5,1,1.5,2.5
"""
GIVEN, FILLED = HOLES.format("", "", ""), HOLES.format(5, 3.5, 30)


def german(text):
    return text.replace(",", ";").replace(".", ",")


def without_header(text):
    return text.partition("\n")[2]


DIALECTS = {
    "clean": str,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: codecs.BOM_UTF16_BE + text.replace(",", "\t").encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-16, big-endian without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "euros": lambda text: re.sub(r"(?m)(\d)$", r"\1 €", german(text)).encode("cp1252"),
    "pounds": lambda text: re.sub(r"(?m),([\d.]+)$", r",£\1", text).encode("cp1252"),
    "dashes": lambda text: marked(text, "–").encode("cp1252"),
    "cyrillic": lambda text: re.sub(r"(?m)(\d)$", r"\1 €", text.replace("größe", "рост").replace("Zoë", "Зоя")).encode(
        "cp1251"
    ),
    "accents before semicolons": lambda text: (
        german(text).replace("größe", "Næs").replace("Zoë", "Växjö").replace("name", "Åsa").encode("cp1252")
    ),
    "code page": lambda text: german(text).replace("\n", "\r\n").encode("cp1252"),
    "japanese": lambda text: text.replace("größe", "高さ").replace("Zoë", "表ソ").encode("cp932"),
    "declared": lambda text: "sep=|\n" + text.replace(",", "|"),
    "old mac": lambda text: text.replace("\n", "\r").rstrip(),
    "title": lambda text: "Sizes, by person\n# made by hand\n\n" + text + "\nSource: a survey\n",
    "padded title": lambda text: "Sizes,,,,\nExported,2024,,,\n,,,,\n" + text + ",,,,\n,,,,\n",
    "blank lines": lambda text: text.replace("\n", "\n\n"),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "units and totals": lambda text: text.replace("Zoë", ",kg,m,s,K\nZoë") + "Total,1,2,3,4\n",
    "rule": lambda text: text.replace("Zoë", ",-,-,-,-\nZoë"),
    "quotes": lambda text: text.replace("Bob", '"Bob, ""B""\nJr"').replace("Cy,4,", '5" tall, "4" ,'),
    "all quoted": lambda text: re.sub(r"(?m)^(.+)$", r'"\1"', text.replace(",", '","')),
    "all quoted but the missing": lambda text: re.sub(r"([^,\n]+)", r'"\1"', text),
    "text quoted": lambda text: re.sub(r"(?m)^(\w+)", r'"\1"', text),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "no header": without_header,
    "no header, decimal commas": lambda text: german(re.sub(r"(?m)^\w+,", "", without_header(text))),
    "years": lambda text: text.replace("größe,b,c,d", "1990,1995,2000,2005"),
    "row names": lambda text: text.removeprefix("name,"),
    "short row": lambda text: text.replace("18,\n", "18\n"),
    "percent": lambda text: re.sub(r"(?m)(\d)$", r"\1%", text),
    "dollars": lambda text: re.sub(r"(?m),([\d.]+)$", r",$\1", text),
    "thousands": lambda text: re.sub(r"(?m),([\d.]+)$", thousands, text),
    "double colons": lambda text: text.replace(",", "::"),
    "single spaces": lambda text: text.replace(",", " "),
    "ragged spaces": lambda text: marked(text).replace(",", "  ").replace("Cy", "Cy \t"),
    "flush right": lambda text: aligned(marked(text), str.rjust),
    "flush left": lambda text: aligned(marked(text), str.ljust),
    "blanks in line": lambda text: "Sizes\n" + aligned(text.replace("Cy", "C y").replace("Bob", "B b"), str.rjust),
    "markdown": lambda text: re.sub(
        r"(?m)^(.+)$", r"| \1 |", text.replace("Zoë", "---,---,---,---,---\nZoë").replace(",", " | ")
    ),
    "aligned decimal commas": lambda text: aligned(marked(text), str.rjust).replace(".", ","),
    "flags": lambda text: marked(text, ": c").replace(",", "\t").replace("4.5", "4.5 p").replace("19", "19 be"),
    "group names": lambda text: "Who,Sizes,Sizes,Sizes,Others\n" + text,
    "no units": lambda text: re.sub(r"(?m)^\w+,", "", text).replace("d\n", "d\n-,-,-,-\n"),
    "some units": lambda text: text.replace("Zoë", ",,cm,,\nZoë"),
    "numbered columns": lambda text: text.replace("größe,b,c,d", "417,101,930,356"),
    "exponents": lambda text: re.sub(r"(?m),([\d.]+)$", lambda found: f",{float(found[1]):.3E}", text),
}


def thousands(found):
    return f',"{1000 + float(found[1]):,.2f}"'


def marked(text, marker="NA"):
    return re.sub(r",(?=[,\n])", f",{marker}", text)


def aligned(text, pad):
    return "".join("".join(pad(cell, 7) for cell in line.split(",")).rstrip() + "\n" for line in text.splitlines())


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
def test_a_dialect_is_filled_and_kept(fill, dialect):
    expected = dialect(FILLED)
    assert fill(dialect(GIVEN)).stdout_bytes == (expected.encode() if isinstance(expected, str) else expected)


@pytest.mark.parametrize(
    ("saved", "named"),
    [("utf-8", "utf-8-sig"), ("utf-8-sig", "UTF8"), ("utf-16", "utf-16"), ("utf-16-le", "utf-16"), ("cp850", "cp850")],
)
def test_a_named_encoding_neither_adds_a_mark_nor_drops_one(fill, saved, named):
    result = fill(GIVEN.encode(saved), "--encoding", named)
    assert result.stdout_bytes == FILLED.encode(saved)
    assert "'größe' (1)" in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_sign_near_the_end_of_a_large_file(encoding):
    text = "name,price\n" + "Bob,1.5\n" * 200_000 + "Cy,2 €\nDi,3\n"
    assert encodings.decode(text.encode(encoding))[0] == text


@pytest.mark.parametrize("marker", ["NA", "N/A", "n/a", "NaN", "null", "#N/A", "?", "-", " ", '""', "-999.0", "lost"])
def test_markers_are_missing_only_among_numbers(fill, marker):
    given, filled = (text.replace("Bob", marker) for text in (HOLES.format(*[marker] * 3), FILLED))
    assert fill(given, "--missing", "-999", "--missing", "lost").stdout == filled


def test_the_report(fill):
    extras = ["zip,day,empty,user_id", *(f"0{n},2024-01-0{n},,{n * n if n > 1 else ''}" for n in range(1, 8))]

    def extended(text):
        return "".join(f"{line},{extra}\n" for line, extra in zip(text.splitlines(), extras, strict=True))

    result = fill(extended(GIVEN).encode("cp1252"))
    assert result.stdout_bytes == extended(FILLED).encode("cp1252")
    for phrase in [
        "Filled 3 of 35 cells, in columns 'größe' (1), 'b' (1), 'd' (1).",
        "Rank: 1.",
        "'name' (text), 'zip' (identifier), 'day' (date), 'user_id' (identifier)",
        "no values in column 'empty'",
    ]:
        assert phrase in result.stderr
    assert float(re.search(r"held-out cells: (\S+)", result.stderr)[1]) < 1e-4


def test_held_out_cells_are_not_seen(fill):
    noise = np.random.default_rng(0).standard_normal((150, 4)).round(3)
    report = fill("a,b,c,d\n,1,1,1\n" + "\n".join(",".join(map(str, row)) for row in noise)).stderr
    assert 0.8 < float(re.search(r"held-out cells: (\S+)", report)[1]) < 1.2
    assert "gains little" in report


def test_nothing_missing_and_one_column(fill):
    assert fill(FILLED).stdout == FILLED
    assert fill("x\n1\n\n2\n6\n").stdout == "x\n1\n3\n2\n6\n"
    assert fill("x\n1 100\n\n2 200\n6 600\n").stdout == "x\n1 100\n3 300\n2 200\n6 600\n"


def test_intervals_stay_in_bounds_and_labels_stay_text(fill, tmp_path):
    given = (
        GIVEN.replace("Bob", "=A1+1")
        .replace(",b,", ",@b,")
        .replace("12,20", "11,23")
        .replace("9.5,19", "9,17")
        .replace("1,1.5", "2,1")
    )
    result = fill(given, "--intervals", "out.csv", "--bounds", "@b=1:19", "--bounds", "d=:47.5", "--level", "0.999999")
    assert "\n=A1+1," in result.stdout
    header, first, *rest = csv.reader(io.StringIO((tmp_path / "out.csv").read_text("utf-8")))
    assert header == ["row", "column", "value", "low", "high"]
    assert first[:2] == ["'=A1+1", "'@b"]
    assert 1 == float(first[3]) < float(first[2]) < float(first[4]) <= 19
    assert [row[:2] for row in rest] == [["Di", "größe"], ["Flo", "d"]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GIVEN.replace("28.5", "oops"), [], "Line 6, column 'c' holds 'oops'.*--missing 'oops'"),
        (GIVEN.replace("28.5", "inf"), [], "Line 6, column 'c' holds 'inf'"),
        (GIVEN.replace("28.5", "28%"), [], "Line 6.*another unit"),
        (german(GIVEN).replace("28,5", "28.5"), [], "Line 6.*decimal mark is ','"),
        (GIVEN.replace("28.5", "28,5"), [], "Line 6 has 6 cells"),
        (GIVEN.replace("Ed", '"Ed'), [], "line 6 is never closed"),
        (without_header(GIVEN).replace("3.00", "oops"), [], "--header or --no-header"),
        ("a;b\n1.234;5\n2.345;\n", [], "'1.234' on line 2.*--decimal"),
        ("x\n1,5\n2,25\n", [], "one number or two"),
        ("a~b\n1~2\n3~4\n", [], "No column holds numbers.*--separator"),
        ("a  b c\n1 2  3\n40  5 6\n7  80 9\n1   2\n3 4   5\n", [], "Line 5 has 2 cells.*Write NA"),
        ("a,b\n", [], "no rows"),
        ("\n", [], "empty"),
        (b"PK\x03\x04", [], "spreadsheet"),
        (gzip.compress(b"PAR1\x15"), [], "Parquet"),
        ('[{"a": 1, "b": 2}]', [], "is JSON"),
        (gzip.compress(GIVEN.encode())[:-9], [], "cut off or damaged"),
        (gzip.compress(b"1,2\n" * 10_000), ["--max-megabytes", "0.01"], "limit of 0.01 MB"),
        (GIVEN, ["--out", "out.XLSX"], "names a spreadsheet"),
        (GIVEN, ["--intervals", "out.parquet.gz"], "names a Parquet file"),
        (GIVEN, ["--missing", "e=0"], "No column is named 'e'"),
        (GIVEN, ["--skip", "b", "--use", "b"], "Drop one"),
        (GIVEN, ["--wide", "--value", "b"], "are for triples"),
        (GIVEN, ["--row", "b", "--value", "b"], "three different columns"),
        (GIVEN.encode("utf-16")[:-1], [], "cut off"),
        (GIVEN + "\0", [], "zero bytes.*--encoding"),
        (GIVEN.encode("cp1252"), ["--encoding", "utf-8"], "cannot be read as utf-8.*--encoding"),
        (
            b"a,b\n\xfb\xfc,1\n",
            ["--encoding", "cp932"],
            "written back unchanged.*--encoding",
        ),  # a letter with two codes
        (GIVEN, ["--max-megabytes", "0.0001"], "limit of 0.0001 MB.*triples"),
        (GIVEN, ["--skip", "e"], "No column is named 'e'"),
        (GIVEN, ["--bounds", "low"], "Write it as 1:5"),
        (GIVEN, ["--level", "90"], "between 0 and 1"),
        (GIVEN, ["--encoding", "morse"], "not a known encoding"),
        (GIVEN, ["--intervals", "./in.csv"], "same file as the input"),
        (GIVEN, ["--intervals", "absent/out.csv"], "folder .* does not exist"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_refusal_names_its_cause_and_writes_nothing(fill, content, options, message):
    assert re.search(message, fill(content, "--out", "out.csv", *options, code=1).stderr)
    assert os.listdir() == ["in.csv"]


def test_the_input_is_replaced_whole_or_not_at_all(fill, tmp_path):
    fill(GIVEN, "--out", "in.csv")
    assert (tmp_path / "in.csv").read_text("utf-8") == FILLED

    with full_after(len(GIVEN.encode())):
        assert "too large" in fill(GIVEN, "--out", "in.csv", code=1).stderr
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == [GIVEN]


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_in_and_out(fill, tmp_path, suffix, module):
    fill(module.compress(GIVEN.encode()), "--out", f"out.csv.{suffix}", "--intervals", "plain.csv")
    assert module.decompress((tmp_path / f"out.csv.{suffix}").read_bytes()).decode() == FILLED
    assert (tmp_path / "plain.csv").read_text("utf-8").startswith("row,column")


def test_a_workbook_under_any_name_is_not_replaced(fill, tmp_path):
    (tmp_path / "book").write_bytes(b"PK\x03\x04 and so on")
    assert "names a spreadsheet" in fill(GIVEN, "--out", "book", code=1).stderr
    assert (tmp_path / "book").read_bytes() == b"PK\x03\x04 and so on"
