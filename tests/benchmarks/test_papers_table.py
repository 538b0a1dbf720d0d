import pytest

from benchmarks.papers.__main__ import PAGE, PAPERS
from benchmarks.papers.table import Row, markdown, with_table


@pytest.mark.parametrize(
    ("published", "default", "behind"),
    [
        ("1.05 / 0.77", "1.05 / 0.50", False),
        ("1.05 / 0.77", "0.90 / 0.78", True),
        ("under 2.0", "1.10 / 10.40", True),
        ("0.0149 Ah", "0.0102 Ah", False),
        ("not given", "9.99", False),
        ("0.0114 Ah", "", False),
    ],
)
def test_a_row_is_named_below_the_table_if_any_figure_is_above_the_papers(
    published, default, behind
):
    table = markdown([Row("Kernel", "LG", published, "5.00", default)])
    assert ("- Kernel (LG)" in table, f"**{default}**" in table) == (behind, behind)


def test_writing_one_papers_table_leaves_the_rest_of_the_page():
    page = PAGE.read_text(encoding="utf-8")
    for paper in PAPERS:
        page = with_table(page, paper, f"old {paper}")
    assert with_table(page, "yang", "new") == page.replace("old yang", "new")
