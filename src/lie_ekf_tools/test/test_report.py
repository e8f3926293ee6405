"""report.html: self-contained, with names as text, and of a bounded size."""

from html.parser import HTMLParser

import numpy as np
import pytest

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.results import Level, Reason, SourceStatus, Verdict
from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.replay.history import History, Trail
from lie_ekf_tools.replay.outcome import Outcome, RobotOutcome, fates
from lie_ekf_tools.report.page import render


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.words = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.words.append(data)


def test_it_has_every_picture_and_needs_no_other_file(pair_results):
    html = (pair_results / "report.html").read_text("utf-8")
    page = Page(html)
    labels = {value for name, value in page.attributes if name == "aria-label"}
    assert {label.split()[0] for label in labels} == {
        "Trajectories",
        "Roles",
        "Teammates",
        "Error",
        "Rejections",
    }
    assert {"limo1", "limo2", "follower of a leader"} <= set(page.words)
    assert not {name for name, _ in page.attributes} & {"src", "href"} and "url(" not in html
    assert "script" not in page.tags
    assert not any("nan" in value for name, value in page.attributes if name in ("d", "x", "y"))


def test_names_from_the_bag_stay_text(lie_ekf, pair, edited_bag, tmp_path):
    name = "<em>a&b"

    def rename(topic, message, seconds):
        if topic == "/limo1/imu" and seconds > 1.8:
            message.header.frame_id = name
        return [(topic, message)] * (seconds < 2.5)

    bag = edited_bag(rename).rename(tmp_path / name)
    lie_ekf("replay", bag, "--config", pair / "fleet.yaml", "--out", tmp_path / "out")
    page = Page((tmp_path / "out/report.html").read_text("utf-8"))
    assert "em" not in page.tags
    assert f"Replay of {name}" in page.words and any(f"'{name}'" in words for words in page.words)


def long_history(seconds):
    """Laps at 5 Hz, 1 cm off but for one spike of 1 m."""
    history = History(seconds, robots=1)
    for t in np.arange(0, seconds, 0.2).reshape(-1, 500):
        poses = np.zeros((500, 7))
        poses[:, 0], poses[:, 1], poses[:, 6] = np.cos(t / 9), np.sin(t / 9), 1
        rows = Trajectory(t, poses, np.tile(1e-4 * np.eye(6), (500, 1, 1)))
        truth = poses + np.outer(np.where(abs(t - 50) < 0.1, 1, 0.01), np.eye(7)[0])
        history.add_rows(t, rows, np.ones(500, int), np.ones(500, int))
        history.add_errors(t, compare(rows, Trajectory(t, truth)), truth[:, :2])
        for elapsed in t[::7]:
            history.add_verdict(elapsed, Verdict(elapsed, "/a/odom", Reason.WHEEL_SLIP))
    return history


def test_eight_hours_make_no_larger_a_report_and_a_spike_still_shows():
    fleet = parse_fleet({"robots": {"a": {}}})
    status = Localizer(fleet, "a").status()
    sizes = []
    for seconds in (1500, 28_800):
        history = long_history(seconds)
        assert np.nanmax(history.error_high[:, 0]) == 1
        outcome = Outcome("bag", seconds, fleet, {"a": RobotOutcome(status, history, [])}, [])
        assert "up to 100.0 cm" in render(outcome)
        sizes.append(len(render(outcome)))
    assert sizes[1] < 1.1 * sizes[0] < 250_000


def test_it_shows_who_was_in_the_team_and_when():
    fleet = parse_fleet({"robots": {"a": {}, "b": {}, "c": {}}})
    histories = {name: long_history(100) for name in fleet.robots}
    for second in range(1, 101):
        histories["a"].add_team(second, ["c"] + ["b"] * (not 20 < second <= 60))
    robots = {n: RobotOutcome(Localizer(fleet, n).status(), h, []) for n, h in histories.items()}
    outcome = Outcome("bag", 100, fleet, robots, [])
    assert outcome.summary().count("teammates") == 1
    assert "teammates, by share of the time: c 100 %, b 60 %" in outcome.summary()
    expected = {"c 100 %, b 60 %", "none", "c, 0 to 100 s", "b, 0 to 20 s", "b, 60 to 100 s"}
    assert expected <= {words.replace("\xa0", " ") for words in Page(render(outcome)).words}


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({Reason.NEIGHBOUR_SPARE: 9}, ("never in the team", "9 while outside it")),
        (
            {Reason.FUSED: 1200, Reason.TEAMMATE_DROPPED: 2, Reason.TOO_LATE: 3},
            ("1,200 messages while in the team, dropped 2 times", "3 too late"),
        ),
    ],
)
def test_a_teammates_fates_tell_messages_from_drops(counts, words):
    source = SourceStatus(
        name="/b/lie_ekf/records",
        kind="teammate",
        level=Level.OK,
        message="",
        received=sum(counts.values()),
        counts=counts,
        last_reason=None,
        last_fused=0.0,
        innovation=(),
        test_ratio=0.0,
    )
    assert fates(source) == words


def test_a_trail_is_thinned_evenly_and_keeps_its_ends_and_its_pauses():
    trail = Trail(100)
    for batch in np.array_split(np.arange(10_000.0), 37):
        trail.extend(batch / 50 + 9 * (batch >= 7000), np.column_stack([batch, batch]))
    x = trail.points[:, 0]
    assert (x[0], x[-1]) == (0, 9999) and 50 <= len(x) <= 100
    assert len(set(np.diff(x[:-1]))) == 1
    before, after = trail.pieces
    assert before.max() < 7000 <= after.min()
