from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from socpipe.report.wording import markdown_list, markdown_text
from tests.report.records import HOSTILE

PARSER = MarkdownIt().enable(["table", "strikethrough"])
NAMES = st.text("a1 _*`[]()<>&;|~#!\\-+=.:/\n", min_size=1, max_size=12).filter(str.strip)


def shown(document):
    """Each run of text that a parser finds, which must hold no markup."""
    runs = [token.children for token in PARSER.parse(document) if token.type == "inline"]
    assert all(span.type == "text" for run in runs for span in run)
    return ["".join(span.content for span in run) for run in runs]


@given(NAMES)
@example(HOSTILE)
@example("1. first")
@example("1.")
@example("---")
@example("a\\|b")
def test_any_name_shows_as_written_in_a_paragraph_a_list_and_a_table(name):
    line = " ".join(name.split())
    assert shown(markdown_text(name)) == [line]
    assert shown(markdown_list([name])) == [line]
    table = f"| log | rows |\n| --- | --- |\n| {markdown_text(name)} | 3 |"
    assert shown(table) == ["log", "rows", line, "3"]


def test_an_ordinary_name_needs_no_escapes():
    assert markdown_text("-10degC/551_Mixed1.bdf.csv") == "-10degC/551_Mixed1.bdf.csv"
