"""What each of Great Expectations' built-in expectations needs in order to judge a log."""

import re

_SQL_ONLY = re.compile(r"like_pattern|query_results|unexpected_rows|other_table")
_TEXT_ONLY = re.compile(r"dateutil_parseable|json_parseable|json_schema|strftime_format")
_OF_THE_HEADER = re.compile(r"expect_column_to_exist|expect_table_column")
# Any kind that is not named here, one of a later version too, is given whole columns.
_ROW_BY_ROW = re.compile(
    r"expect_column_values_to_(not_)?(be_(between|null|in_set)|match_regex(_list)?)"
    r"|expect_column_(pair_values|value_lengths)_\w+"
    r"|expect_multicolumn_\w+"
    r"|expect_select_column_values_to_be_unique_within_record"
)


def why_unsupported(kind: str, on_logs: bool) -> str:
    if _SQL_ONLY.search(kind):
        return f"{kind} needs an SQL database, and contracts run on pandas"
    if on_logs and _TEXT_ONLY.search(kind):
        return f"{kind} is for text, and every column of a log holds numbers"
    return ""


def is_about_the_header(kind: str) -> bool:
    return bool(_OF_THE_HEADER.match(kind))


def is_row_by_row(kind: str) -> bool:
    """Whether each row passes or fails by itself, so that a log can be judged in batches."""
    return bool(_ROW_BY_ROW.fullmatch(kind))
