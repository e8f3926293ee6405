"""The fleet file: its meaning, the forms in which people save it, and their mistakes."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import (
    Camera,
    CameraTolerances,
    ImuTolerances,
    MarkerTolerances,
    OdometryTolerances,
    PoseSource,
    VelocitySource,
    keys,
    load_fleet,
    parse_fleet,
    schema,
)
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.settings import tolerances
from lie_ekf_core.settings.sensor import readers

FROZEN = Path(__file__).parent / "data/fleet_version_1.yaml"
TEXT = FROZEN.read_text()
DOCS = Path(__file__).parents[3] / "docs/fleet-file.md"


@pytest.fixture(params=["libyaml", "python"])
def load(request, tmp_path, monkeypatch):
    """Loads text or bytes, with each of PyYAML's parsers."""
    if request.param == "python":
        monkeypatch.delattr(yaml, "CBaseLoader", raising=False)

    def load(content):
        path = tmp_path / "fleet.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_fleet(path)

    return load


def plain(value):
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


def test_version_1_means_what_it_always_did():
    fleet = load_fleet(FROZEN)
    assert (fleet.world_frame, fleet.gravity) == ("lab", 9.81)
    assert plain(fleet.markers[25]) == {
        "size": 0.36,
        "robot": None,
        "T_parent_marker": from_xyz_rpy((1.5, -0.9, 3), (3.141593, 0, 0.4)).tolist(),
        "tolerances": plain(MarkerTolerances()),
    }
    assert fleet.markers[102].robot == "scout"
    assert fleet.robots["guide"].pose_topic == "/amcl_pose"

    scout, written = fleet.robots["scout"], yaml.safe_load(TEXT)["robots"]["scout"]
    assert scout.odometry.topic == "/scout/wheel/odom" and scout.imu.gyro_noise == 0.002
    assert (scout.imu.T_base_sensor == from_xyz_rpy((0, 0, -0.1), (3.141593, 0, 0))).all()
    assert (scout.T_map_initial == from_xyz_rpy((1, 2, 0.15), (0, 0, 1.570796))).all()
    assert (scout.initial_position_sigma, scout.initial_angle_sigma) == (0.1, 0.2)
    del written["imu"]["mount"], written["initial_pose"], written["odometry"]["topic"]
    sections = [
        *((getattr(scout, key), written.pop(key)) for key in ("imu", "odometry", "output")),
        *((getattr(scout, key)[0], written.pop(key)[0]) for key in ("cameras", "pose_sources")),
        (scout, written),
    ]
    for loaded, section in sections:
        assert {key: plain(getattr(loaded, key)) for key in section} == section


def test_a_name_is_enough():
    fleet = parse_fleet({"robots": {"a": None}})
    robot = fleet.robots["a"]
    assert (robot.base_frame, robot.imu.topic) == ("a/base_link", "/a/imu")
    assert (robot.odometry.topic, robot.cameras, robot.T_map_initial) == ("/a/odom", (), None)
    assert (fleet.world_frame, fleet.markers) == ("map", {})


def test_defaults_merge_key_by_key_and_lists_are_replaced():
    mount = {"xyz": np.array([0.0, 0.0, 0.1])}
    a, b, c = parse_fleet(
        {
            "defaults": {"imu": {"gyro_noise": 0.5, "mount": mount}, "cameras": [{"topic": "m"}]},
            "robots": {
                "a": {"imu": None},
                "b": {"imu": {"mount": {"rpy": (0, 0, 1)}}, "cameras": []},
                "c": {"imu": {"mount": None}, "odometry": {"sigma": 0.2}},
            },
        }
    ).robots.values()
    assert a.imu.gyro_noise == b.imu.gyro_noise == c.imu.gyro_noise == 0.5
    assert (b.imu.T_base_sensor == from_xyz_rpy((0, 0, 0.1), (0, 0, 1))).all()
    assert c.imu.T_base_sensor is None and c.odometry.sigma == (0.2, 0.2, 0.2)
    assert [[camera.topic for camera in r.cameras] for r in (a, b, c)] == [["/a/m"], [], ["/c/m"]]


def site(of_site=None, marker=None, camera=None, defaults=None, **robot):
    """The tolerances of a fixed and a carried marker and of each sensor, by their group."""
    placed = {"size": 0.1, "xyz": [0, 0, 0]}
    fleet = parse_fleet(
        {
            "tolerances": of_site,
            "markers": {1: {**placed, "tolerances": marker}, 2: {**placed, "robot": "a"}},
            "defaults": {"cameras": [{"topic": "m", "tolerances": camera}], **(defaults or {})},
            "robots": {"a": robot},
        }
    )
    a = fleet.robots["a"]
    parts = (*fleet.markers.values(), *a.cameras, a.imu, a.odometry)
    return {kind: part.tolerances for kind, part in zip(tolerances.KEYS, parts, strict=True)}


def test_tolerances_are_a_tape_measures_unless_given():
    assert list(site().values()) == [
        MarkerTolerances(),
        MarkerTolerances(position=(0.003,) * 3),
        CameraTolerances(),
        ImuTolerances(),
        OdometryTolerances(),
    ]


def test_exact_is_zero_for_the_site_a_group_or_a_part():
    def exact(found):
        return [
            kind for kind, part in found.items() if not np.hstack(dataclasses.astuple(part)).any()
        ]

    assert exact(site("exact")) == list(tolerances.KEYS)
    assert exact(site({"markers": "exact", "imu": "exact"})) == ["markers", "imu"]
    assert exact(site(camera="exact", odometry={"tolerances": "exact"})) == ["cameras", "odometry"]


def test_a_parts_tolerances_override_the_sites_key_by_key():
    found = site("exact", marker={"position": [0.01, 0.02, 0.03]})
    assert found["markers"] == MarkerTolerances(position=(0.01, 0.02, 0.03), angle=(0, 0, 0))
    found = site({"cameras": {"delay": 0.1, "angle": 0.002}}, camera={"delay": 0.2})
    assert found["cameras"] == CameraTolerances(delay=0.2, angle=(0.002,) * 3)


def test_a_robots_tolerances_override_the_defaults_key_by_key():
    found = site(
        {"odometry": {"scale": 0.1, "pivot": 0.1}},
        defaults={"imu": {"tolerances": "exact"}, "odometry": {"tolerances": {"pivot": 0.2}}},
        imu={"tolerances": {"gyro_scale": 0.01}},
    )
    assert found["imu"] == ImuTolerances(angle=(0, 0, 0), gyro_scale=0.01)
    assert found["odometry"] == OdometryTolerances(scale=0.1, pivot=0.2)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("exakt", "did you mean 'exact'"),
        ("0.01", "expected `exact` or some of the keys markers, carried_markers"),
        ("{markers: tape}", "some of the keys position, angle.*leave it out"),
        ("{marker: exact}", "unknown key; did you mean 'markers'"),
        ("{imu: {position: 0.01}}", "unknown key; use one of angle, gyro_scale"),
        ("{markers: {angle: 1}}", "degrees: write radians, 0.0175"),
        ("{imu: {angle: [0, 0, 0.3]}}", r"angle\[2\].*degrees"),
        ("{markers: {position: 1}}", "centimetres or millimetres: write metres"),
        ("{carried_markers: {position: 0.3}}", "centimetres"),
        ("{markers: {position: [0.01, 0.01]}}", "three numbers"),
        ("{markers: {position: -0.01}}", "negative; write a standard deviation"),
        ("{cameras: {delay: 50}}", "milliseconds: write seconds, 0.05"),
        ("{imu: {gyro_scale: 0.5}}", "percentage: write a share, 0.005"),
        ("{odometry: {scale: 2%}}", "percentage; write a share"),
    ],
)
def test_a_wrong_tolerance_gets_its_cause_and_remedy(load, written, cause):
    with pytest.raises(InputError, match=f"line 2: tolerances.*{cause}"):
        load(f"robots: {{a: }}\ntolerances: {written}")


SAME = {
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "code page": ("# caméra à 90°\n" + TEXT).encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "document marks": f"---\n{TEXT}...\n---\n",
    "harmless tabs": edited("gravity: 9.81\n", "gravity:\t9.81\t# here\n\t\n\t# aside\n"),
    "pasted": edited("    xyz: [-0.16", "\xa0\xa0\xa0\xa0xyz:\xa0[\u22120.16"),
    "exponent": edited("gyro_noise: 0.002", "gyro_noise: 2e-3"),
    "no leading zero": edited("size: 0.085", "size: .085"),
    "quoted number": edited("[1.5, -0.9, 3]", "['1.5', \"-0.9\", +3.]"),
    "quoted id": edited("  25:", '  "25":'),
    "id that YAML takes for octal": edited("  25:", "  025:"),
    "yes": edited("planar: true", "planar: Yes"),
    "ROS 1 frame": edited("world_frame: lab", "world_frame: /lab"),
    "merge": edited("{size: 0.36, ", "{<<: &big {size: 0.36, xyz: [9, 9, 9]}, "),
    "alias": edited("gyro_noise: 0.002", "gyro_noise: &n 0.002").replace("a: 0.002", "a: *n"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_fleet(load, form):
    assert plain(load(SAME[form])) == plain(load_fleet(FROZEN))


def test_names_that_yaml_takes_for_booleans_stay_names(load):
    assert list(load("robots: {no: , on: }").robots) == ["no", "on"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("gyro_noise", "gyro_nosie", r"defaults.imu.gyro_nosie: unknown key.*'gyro_noise'"),
        ("focal_px", "Focal", r"robots.scout.cameras\[0\].Focal: unknown key.*'focal_px'"),
        ("planar", "zzz", "use one of base_frame, imu"),
        ("limo_ackermann", "ackerman", "did you mean 'limo_ackermann'"),
        ("robot: scout", "robot: scuot", "did you mean 'scout'"),
        ("version: 1", "version: 2\nnew_key: 1", "reads version 1, not 2; upgrade"),
        ("gravity: 9.81", "world_frame: map", "twice, first on line 3"),
        ("  102:", "  '25':", "twice, first on line 6"),
        ("  102:", "  025:", "id 25 is given twice.* line 6"),
        ("  102:", "  -1:", "whole number"),
        ("  guide:", "  scout:", "twice, first on line 17"),
        ("  guide:", "  Scout:", "only in case"),
        ("  guide:", "  cameras:", "indent it under its robot"),
        ("    size: 0.085", "\tsize: 0.085", "tab"),
        ("    robot: scout", "  \trobot: scout", "tab"),
        ("size: 0.085", "size: 0,085", "decimal comma"),
        ("size: 0.36", "size: 0,36", "decimal comma"),
        ("[1.5, -0.9, 3]", "[1,5, -0,9, 3]", "decimal comma"),
        ("[1.5, -0.9, 3]", "[1.5 -0.9 3]", "separate them with commas"),
        ("[1.570796, 0, -1.570796]", "[90, 0, -90]", "degrees; write radians: 1.570796"),
        ("size: 0.085", "size: 85", "millimetres"),
        ("size: 0.085", "size: 8.5cm", "no unit"),
        ("size: 0.085", "size: 0", "must be from 0.001"),
        ("size: 0.085", "size:", "found nothing"),
        ("size: 0.36, ", "", "'size' is missing"),
        ("size: 0.36", "size:0.36", "space after the colon"),
        ("0.0625", "62.5", "millimetres"),
        ("[-0.16, 0, 0.11]", "[-160, 0, 110]", "millimetres"),
        ("gravity: 9.81", "gravity: -9.81", "must be from 1"),
        ("gravity: 9.81", "gravity: .nan", "finite"),
        ("gravity: 9.81", "gravity: 1e999", "finite"),
        ("gravity: 9.81", "gravity: true", "finite"),
        ("gravity: 9.81", "gravity: 9.81: 2", "not valid YAML"),
        ("gravity: 9.81", "gravity: !!python/name:math.pi", "tag"),
        ("gravity: 9.81", "gravity: *nowhere", "anchor"),
        ("gravity: 9.81", "gravity: 9.81\0", "control character"),
        ("gravity: 9.81", "[a]: 1", "plain name"),
        ("world_frame: lab", "world_frame: lab.", "TF frame"),
        ("# Every", "```yaml\n# Every", "Markdown fence"),
        ("0.99", "99.9", "percentage"),
        ("max_delay: 0.6", "max_delay: 600", "milliseconds"),
        ("planar: true", "planar: 2", "true or false"),
        ("/amcl_pose", "/amcl pose", "ROS topic"),
        ("output: {rate: 30, share_rate: 10, status_rate: 2, tf: none}", "output: 30", "keys"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(load, old, new, cause):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=rf"fleet.yaml: line {line}: .*{cause}"):
        load(edited(old, new))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no robots"),
        ("robots:", "no robots"),
        ("- a", "expected keys"),
        ("robots: {a: {cameras: {topic: /m}}}", "expected a list"),
        ("robots: {a: {cameras: [{topic: m}, {topic: /a/m}]}}", "two sources read /a/m"),
        ("robots: {a: {base_frame: map}}", "must differ"),
        ("robots: {a: }\n---\nrobots: {b: }", "second YAML document"),
        ("robots: &loop {a: *loop}", "finished &anchor"),
        pytest.param("#" * 2**20 + "\n", "1 MiB", id="size"),
        pytest.param("[" * 100_000, "nested more than 16", id="nesting"),
        pytest.param("a: &a 1\nb: [" + "*a, " * 1001 + "]", "1000 aliases", id="aliases"),
        pytest.param(
            "k0: &k0 [1]\n"
            + "".join(f"k{i + 1}: &k{i + 1} [{f'*k{i}, ' * 9}]\n" for i in range(9)),
            "100,000 values",
            id="expansion",
        ),
    ],
)
def test_a_file_that_is_no_fleet_is_refused(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


def test_a_team_holds_from_one_to_sixteen_robots(load):
    assert [load(f"team_size: {size}\nrobots: {{a: }}").team_size for size in (1, 16)] == [1, 16]
    for size, cause in (
        (0, "from 1 to 16"),
        (17, "from 1 to 16"),
        (2.5, "whole"),
        ("yes", "whole"),
    ):
        with pytest.raises(InputError, match=f"line 1: team_size.*{cause}"):
            load(f"team_size: {size}\nrobots: {{a: }}")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path, cause in ((tmp_path / "none.yaml", "no such"), (tmp_path, "can't read")):
        with pytest.raises(InputError, match=f"{re.escape(str(path))}: {cause}"):
            load_fleet(path)


@pytest.mark.parametrize(
    "name", ["../up", "/etc/x", "a/b", "a\\b", ".", "", "1st", "a-b", "a__b", "é", "a\n", "a" * 65]
)
def test_a_robots_name_is_one_ros_token(name):
    with pytest.raises(InputError, match="starts with a letter"):
        parse_fleet({"robots": {name: {}}})


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 30),
    st.binary(max_size=4) | st.text(" \n\t:-,[]{}&*!|>'\"#%?<\\0eU", max_size=8).map(str.encode),
)
def test_any_damage_gives_a_fleet_or_one_line_of_cause(tmp_path_factory, at, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(TEXT[:at].encode() + inserted + TEXT[at + cut :].encode())
    try:
        assert load_fleet(path).robots
    except InputError as error:
        assert "\n" not in str(error)


def test_every_recordings_file_loads(shared):
    paths = list(shared.glob("recordings/*/fleet.yaml"))
    assert paths
    for path in paths:
        fleet, written = load_fleet(path), yaml.safe_load(path.read_text())
        assert list(fleet.robots) == list(written["robots"])
        assert list(fleet.markers) == list(written["markers"])


def documented(heading):
    """{key: default} from the table under a heading."""
    section = re.search(rf"^#+ {heading}\n(.*?)^#", DOCS.read_text(), re.M | re.S).group(1)
    return dict(re.findall(r"^\| `(\w+)` \| ?`?(.*?)`? \|", section, re.M))


def test_the_docs_name_every_key_and_its_true_default():
    bare = {"cameras": [{"topic": "a"}], "pose_sources": [{"topic": "b"}]}
    bare["velocity_sources"] = [{"topic": "c"}]
    others = {"gnss_sources": "d", "heading_sources": "e", "range_sources": "f"}
    bare |= {key: [{"topic": topic}] for key, topic in others.items()}
    fleet = parse_fleet({"robots": {"a": bare}, "datum": {"latitude": 45, "longitude": 7}})
    robot, sensor = fleet.robots["a"], keys.SENSOR.keys()
    start = {
        "position_sigma": robot.initial_position_sigma,
        "angle_sigma": robot.initial_angle_sigma,
    }
    for heading, names, defaults in [
        ("Top level", schema.FLEET, vars(fleet)),
        ("Placements", keys.IN_WORLD, {}),
        ("A marker", keys.MARKER, {}),
        (
            "A robot",
            keys.ROBOT.keys() | bare.keys(),
            {**vars(robot), "base_frame": "<robot>/base_link"},
        ),
        ("Every sensor", sensor, {**vars(robot.imu), "topic": None}),
        ("imu", keys.IMU.keys() - sensor, vars(robot.imu)),
        ("odometry", keys.ODOMETRY.keys() - sensor, vars(robot.odometry)),
        ("A camera", readers(Camera).keys() - sensor, vars(robot.cameras[0])),
        ("A pose source", readers(PoseSource).keys() - sensor, vars(robot.pose_sources[0])),
        (
            "A velocity source",
            readers(VelocitySource).keys() - sensor,
            vars(robot.velocity_sources[0]),
        ),
        *(
            (heading, readers(type(source)).keys() - sensor, vars(source))
            for heading, (source,) in (
                ("A GNSS source", robot.gnss_sources),
                ("A heading source", robot.heading_sources),
                ("A range source", robot.range_sources),
            )
        ),
        ("The datum", keys.DATUM, {"yaw": 0}),
        ("An anchor", keys.ANCHOR, {}),
        ("initial_pose", keys.INITIAL_POSE.keys() - keys.IN_WORLD.keys(), start),
        ("output", keys.OUTPUT, vars(robot.output)),
    ]:
        table = documented(heading)
        assert set(table) == set(names), heading
        for key, text in table.items():
            default = plain(defaults.get(key))
            if type(default) in (float, int):
                assert float(text) == default, key
            elif isinstance(default, str | bool) or (text.startswith("[") and default):
                assert yaml.safe_load(text) == default, key


def test_the_docs_name_every_tolerance_with_its_default_and_limit():
    rows = re.findall(r"^\| `(\w+)` \| `(\w+)` \| ([\d.]+) \| ([\d.]+) \|", DOCS.read_text(), re.M)
    assert [row[:2] for row in rows] == [(k, key) for k in site() for key in vars(site()[k])]
    for kind, key, default, limit in rows:
        assert np.allclose(getattr(site()[kind], key), float(default), rtol=1e-3, atol=0)
        assert np.allclose(getattr(site({kind: {key: limit}})[kind], key), float(limit))
        with pytest.raises(InputError, match="must be from 0"):
            site({kind: {key: 1.01 * float(limit)}})


def test_the_docs_example_of_tolerances_loads(load):
    fleet = load(re.findall(r"```yaml\n(.*?)```", DOCS.read_text(), re.S)[1])
    assert [marker.tolerances.position[2] for marker in fleet.markers.values()] == [0, 0.05]


def test_the_docs_example_loads(load):
    fleet = load(re.search(r"```yaml\n(.*?)```", DOCS.read_text(), re.S).group(1))
    assert fleet.robots["limo1"].cameras[0].topic == "/limo1/up/aruco_markers"
    assert fleet.robots["limo2"].odometry.model == "limo_ackermann"


def test_a_marker_with_only_a_size_is_kept_apart():
    markers = {1: {"size": 0.1}, 2: {"size": 0.2, "robot": "a"}, 3: {"size": 0.3, "xyz": [0, 0, 1]}}
    fleet = parse_fleet({"markers": markers, "robots": {"a": {}}})
    assert list(fleet.markers) == [3]
    unplaced = {n: (marker.size, marker.robot) for n, marker in fleet.unplaced_markers.items()}
    assert unplaced == {1: (0.1, None), 2: (0.2, "a")}
    with pytest.raises(InputError, match="'xyz' is missing"):
        parse_fleet({"markers": {1: {"size": 0.1, "rpy": [0, 0, 1]}}, "robots": {"a": {}}})


@pytest.mark.parametrize(
    ("odometry", "words"),
    [({"scale": 102}, "write a factor"), ({"scale": 0.02}, "from 0.2"), ({"pivot": 0.1}, "two")],
)
def test_corrections_in_another_form_are_refused(odometry, words):
    with pytest.raises(InputError, match=words):
        parse_fleet({"robots": {"a": {"odometry": odometry}}})
