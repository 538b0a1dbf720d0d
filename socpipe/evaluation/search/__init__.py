"""Search an estimator's settings, each judged by cross-validation on whole tests."""

from socpipe.evaluation.search.folds import FoldScore, deal_folds, score_fold
from socpipe.evaluation.search.spaces import Choice, Space, space_of
from socpipe.evaluation.search.trials import SearchResult, Trial, run_search

__all__ = [
    "Choice",
    "FoldScore",
    "SearchResult",
    "Space",
    "Trial",
    "deal_folds",
    "run_search",
    "score_fold",
    "space_of",
]
