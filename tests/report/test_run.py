import html
import re

import numpy as np
import pytest

from socpipe.evaluation.record import GateDecision, LogEntry
from socpipe.evaluation.results import PhaseScore
from socpipe.notes import Note
from socpipe.report import run, run_charts
from socpipe.report.run import render_report
from tests.report.records import metrics, model, run_record

EIGHT_MODELS = ("fused", "gru", "gpr", "fnn", "ekf", "ukf", "pf", "coulomb")


def words(record):
    page = re.sub(r"<(style|script).*?</\1>", "", render_report(record), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_the_four_answers_give_the_champion_its_errors_and_the_state_of_the_data():
    ship, wrong, worst, data = run.answers(run_record())
    assert ship.headline == "fused"
    assert wrong.headline == "0.50"
    assert wrong.details == [
        "On 2 held-out tests; 1.50 under stress.",
        "Its 95% interval is ±1.00 points and covers 95% of the time.",
    ]
    assert worst.headline == "1.00"
    assert worst.details == [
        "On us06.csv.",
        "Worst range of SoC: 0–50%, 1.50.",
        "Worst stress: start at 30%, 2.50.",
    ]
    assert data.headline == "3 of 4"
    assert data.details == ["Left out: 1 quarantined.", "Used after a repair: 1."]


def test_a_log_that_was_repaired_and_warned_of_is_listed_wherever_it_is_counted():
    notes = [Note("repair", "Its rows were turned round."), Note("warning", "It has a gap.")]
    page = render_report(run_record(logs=[LogEntry(name="a.csv", role="training", notes=notes)]))
    for anchor in ("Used-after-a-repair", "Used-with-a-warning"):
        assert f'<a href="#{anchor}">' in page
        assert f'<h3 id="{anchor}">' in page


def test_figures_of_a_refused_model_do_not_pass_for_the_earlier_champions():
    gate = GateDecision(promoted=False, champion="fused", champion_id="fused-old", reasons=[])
    ship, wrong, *_ = run.answers(run_record(gate=gate))
    assert (ship.headline, ship.unit) == ("fused", "of an earlier run")
    assert wrong.question == "How wrong is the new fused?"


def test_an_unfit_champion_is_not_recommended():
    gate = run_record().gate.model_copy(update={"unfit_because": ["It is 44 off.", "And sure."]})
    record = run_record(gate=gate)
    ship, wrong, *_ = run.answers(record)
    assert (ship.headline, wrong.question) == ("None yet", "How wrong is fused?")
    assert "Why fused is not fit to ship It is 44 off. And sure." in words(record)


def test_held_out_errors_do_not_rank_the_models():
    lucky = model("gpr", 0.1, ["a"], validation_pct=2)
    sound = model("gru", 0.9, ["a"], validation_pct=1)
    assert run.ranked_models(
        run_record(models=()).model_copy(update={"models": [lucky, sound]})
    ) == [sound, lucky]


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        ({"simulated": True}, "The data is simulated"),
        ({"validated_on_blocks": True}, "blocks of the training tests"),
        ({"failed_models": {"gpr": "out of memory"}}, "gpr failed: out of memory"),
        ({"remarks": ["No CUDA GPU was found."]}, "No CUDA GPU was found."),
        ({"models": [model("fused", 1, ["a"], coverage=0.6)]}, "too narrow"),
    ],
)
def test_a_caution_shows_only_where_it_applies(change, saying):
    assert saying in words(run_record().model_copy(update=change))
    assert saying not in words(run_record())


def test_a_phase_that_no_held_out_test_has_is_said_to_be_unscored():
    record = run_record()
    assert "No held-out test has" not in words(record)
    for phase in ("driving", "resting"):
        score = PhaseScore(phase=phase, duration_s=900, metrics=metrics(1))
        record.models[0].held_out.by_phase.append(score)
    assert "No held-out test has five minutes of charging, so" in words(record)


def test_the_report_gives_its_reasons():
    text = words(run_record())
    assert "itself counted charge, so clean figures flatter" in text
    assert "It beats the champion by 0.3 points." in text
    assert "bad.csv Quarantined. 0 V" in text
    assert "mixed.csv Repair. The current's sign was reversed." in text
    assert "voltage window 3 1 error read_log" in text
    assert "Drift was found in 1 of 2 new tests." in text


def test_each_models_stress_figures_stand_in_its_own_column():
    text = words(run_record())
    assert "Case fused gru" in text
    assert "start at 30% 2.50 5.00" in text


def test_a_run_in_which_every_estimator_failed_still_reports_on_the_data():
    gate = GateDecision(promoted=False, champion=None, champion_id=None, reasons=[])
    text = words(run_record(models=(), gate=gate, failed_models={"gru": "diverged"}))
    assert "None yet" in text
    assert "gru failed: diverged" in text
    assert "bad.csv Quarantined." in text


@pytest.mark.parametrize("rmse_pct", [0.0, float("nan"), float("inf"), 1e9])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_perfect_or_diverged_model_does_not_break_the_page(rmse_pct):
    models = [model("fused", 1, ["a", "b"]), model("pf", rmse_pct, ["a", "b"])]
    page = words(run_record().model_copy(update={"models": models}))
    assert "pf-0123abcd" in page
    assert not re.search(r"\b(nan|inf)\b", page)


def test_a_name_that_is_not_valid_unicode_can_be_written():
    record = run_record()
    record.logs[0] = record.logs[0].model_copy(update={"name": "caf\udce9\x00.csv"})
    assert "caf\ufffd\ufffd.csv".encode() in render_report(record).encode()


def test_every_axis_has_a_unit():
    titles = re.findall(r'"title":\{"text":"([^"]+)","font"', render_report(run_record()))
    assert len(titles) > 20
    assert all(re.fullmatch(r".+ \(.+\)|Date", title) for title in titles)


def test_the_timeline_puts_dated_logs_at_their_dates_and_the_others_end_to_end():
    logs = [
        LogEntry(name="a", role="training", duration_s=3600, start_unix_s=1e9),
        LogEntry(name="c", role="training", duration_s=3600),
        LogEntry(name="b", role="held-out", duration_s=7 * 3600),
        LogEntry(name="unread", role="quarantined"),
    ]
    dated, undated = run_charts.timelines(logs)
    assert [(*m.x, *m.end) for m in dated.marks] == [(1e12, 1e12 + 3.6e6)]
    spans = {undated.y.categories[m.y]: (*m.x, *m.end) for m in undated.marks}
    assert spans == {"held-out": (0, 7), "training": (7, 8)}


def test_each_coverage_map_holds_every_hour_in_its_band():
    by_temperature, by_current, both = run_charts.coverage_maps(run_record().training_conditions)
    (heatmap,) = by_temperature.marks
    assert (list(heatmap.x[9:]), list(heatmap.y)) == ([90, 100], [12.5, 17.5, 22.5, 27.5])
    assert (heatmap.hours[2, 9], heatmap.hours[0, 1], heatmap.hours.sum()) == (2, 0.5, 2.5)
    (heatmap,) = by_current.marks
    assert [by_current.y.categories[row] for row in np.argwhere(heatmap.hours)[:, 0]] == [
        "−2 to −1",
        "rest",
    ]
    assert both.marks[0].hours.sum() == 2.5


def test_a_hundred_tests_eight_models_and_twenty_thousand_logs_stay_under_six_megabytes():
    names = [f"cell_7/25degC/drive_cycle_{index}.csv" for index in range(100)]
    record = run_record(names, EIGHT_MODELS)
    record.logs.extend([record.logs[-2].model_copy(update={"duration_s": 9.0})] * 20_000)
    page = render_report(record)
    assert all(name in page for name in names)
    assert len(page.encode()) < 6_000_000
