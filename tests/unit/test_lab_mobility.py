"""Sites, traces and handovers, in virtual time."""

import math
import shutil
import subprocess
from random import Random

import numpy as np
from twisted.trial.unittest import SkipTest

from edged.analysis.plots import PLOTS
from edged.analysis.report import facts
from edged.analysis.summary import summarise
from edged.lab import load_scenario
from edged.lab.campaign import load_campaign
from edged.lab.campaign.journal import fingerprint
from edged.system.geography import kilometres
from tests.support.outside import outside
from tests.support.scenarios import SMALL, LabTestCase, column, query

LINE = "id,x,y\na,0,0\nb,1000,0\nc,2000,0\n"
DRIVE = "id,time,x,y\ncar,0,0,0\ncar,20,2000,0\n"
CITY = "SITE_ID,LATITUDE,LONGITUDE,NAME\n7,48.85,2.30,West\n8,48.85,2.32,East\n"
MOVES = "SELECT round(time, 6), client, source, target FROM handovers ORDER BY 1"


class MobilityTestCase(LabTestCase):
    def table(self, sites=LINE, trace=DRIVE, **mobility):
        if "model" not in mobility:
            mobility.setdefault("file", str(self.write("trace.csv", trace)))
        calls = {"lambda": "work", "arrivals": "periodic", "rate": 10, "size": 100}
        return SMALL | {
            "duration": 20,
            "policy": "legacy",
            "topology": {"kind": "sites", "file": str(self.write("sites.csv", sites))},
            "workloads": {"main": calls | {"mobility": mobility}},
        }

    def scenario(self, *files, overrides=None, **mobility):
        return load_scenario(self.table(*files, **mobility), overrides)

    def moves(self, *files, **keywords):
        return query(self.simulate(self.scenario(*files, **keywords)), MOVES)


class SitesTests(MobilityTestCase):
    def test_the_nearest_are_linked_and_so_are_far_clusters_and_sites_on_one_mast(self):
        sites = "id,x,y\na,0,0\nb,0,0\nc,10,0\nd,2000,0\ne,2010,0\n"
        topology = self.scenario(sites, overrides={"topology.neighbours": 1}).topology
        links = {each.source + each.target: each.delay for each in topology.links[:4]}
        self.assertEqual(links, {"ab": 0, "ac": 5e-8, "cd": 9.95e-6, "de": 5e-8})
        self.assertEqual(len(topology.links), 4 + 5)

    def test_distances_are_true_across_the_date_line(self):
        sites = "lon,lat\n179.9,-16.5\n-179.8,-16.9\n"
        scenario = self.scenario(sites, model="random-waypoint", speed=1)
        expected = kilometres((179.9, -16.5), (-179.8, -16.9)) / 200_000
        self.assertClose(scenario.topology.link("1", "2").delay, expected, 1e-4)

    def test_melbourne_with_its_users(self):
        sites = outside("sites/site-optus-melbCBD.csv").read_text()
        users = str(outside("sites/users-melbcbd-generated.csv"))
        path = self.simulate(self.scenario(sites, file=users, overrides={"duration": 0.1}))
        self.assertEqual(column(path, "SELECT count(*) FROM places"), [125])
        self.assertEqual(column(path, "SELECT count(DISTINCT client) FROM calls"), [816])


class TraceTests(MobilityTestCase):
    def test_degrees_and_dates_in_any_order(self):
        trace = (
            "Lng;Lat;Timestamp;Vehicle ID\n2,32;48,85;2024-05-01 12:00:10;v\n"
            "2,30;48,85;2024-05-01 12:00:00;v\n2,32;48,85;2024-05-01 12:00:04;w\n"
        )
        path = self.simulate(self.scenario(CITY, trace))
        self.assertEqual(query(path, MOVES), [(5.0, "main/v", "7", "8")])
        self.assertEqual(query(path, "SELECT * FROM places")[0], ("7", "West", 2.3, 48.85))
        active = "SELECT client, round(min(time)), round(max(time)) FROM calls GROUP BY 1"
        self.assertEqual(query(path, active), [("main/v", 0, 10), ("main/w", 4, 20)])

    def test_a_traces_id_is_its_clients_and_not_its_rows_or_its_sites(self):
        trace = "id,site_id,user_id,t,x,y\n1,a,7.0,0,0,0\n2,b,7,10,1000,0\n"
        self.assertEqual(self.moves(LINE, trace), [(5.0, "main/7", "a", "b")])

    def test_numbered_columns_and_unix_milliseconds(self):
        trace = "v,1700000000000,2.30,48.85\nv,1700000010000,2.32,48.85\n"
        columns = {"id": 1, "time": 2, "longitude": 3, "latitude": 4}
        self.assertEqual(self.moves(CITY, trace, columns=columns), [(5.0, "main/v", "7", "8")])

    def test_what_is_ambiguous_or_wrong_is_named(self):
        for fragment, sites, trace in [
            ("latitude and longitude swapped", CITY, "lat,lon\n2.31,48.85\n"),
            ("line 2: a latitude cannot be 144.9", "lat,lon\n144.9,-37.8\n", DRIVE),
            ("another place", CITY, "lat,lon\n-37.8,144.9\n"),
            ("degrees or metres", "x,y\n2.301,48.85\n2.322,48.85\n", DRIVE),
            ("is in metres, and the sites are in degrees", CITY, DRIVE),
            ("is in degrees, and the sites are in metres", LINE, CITY),
            ("line 3: there is already a site a", "id,x,y\na,0,0\na,5,5\n", DRIVE),
            ("line 4: 'car' is elsewhere on line 2", LINE, DRIVE + "car,0,9,9\n"),
            ("set columns.time", LINE, DRIVE.replace("time", "when")),
            ("two columns could be the x", LINE, "x,x,y\n1,2,3\n"),
            ("numbers of days", LINE, "t,x,y\n45413.5,0,0\n45413.501,900,0\n"),
            ("row of units or totals", LINE, DRIVE + "Total,20,2000,0\n"),
            ("holds no positions", LINE, "id,time,x,y\n"),
            ("found no columns", LINE, "a,b\n1,2\n"),
            ("did SUMO finish", LINE, '<fcd-export><timestep time="0">'),
            ("it holds <routes>", LINE, "<routes/>"),
        ]:
            self.assertRefused(fragment, self.scenario, sites, trace)
        self.assertRefused("remove it", self.scenario, overrides={"workloads.main.nodes": "a"})
        star = {"topology": {"kind": "star", "edges": 2}}
        self.assertRefused("it needs sites", self.scenario, overrides=star)

    def test_what_sumo_writes(self):
        if not shutil.which("sumo"):
            raise SkipTest("sumo is not installed")
        self.write("cars.xml", '<routes><trip id="car" depart="2" from="A0B0" to="A0B0"/></routes>')
        for command in (
            "netgenerate --grid --grid.x-number 2 --grid.y-number 1 --grid.length 200 -o net.xml",
            "sumo -n net.xml -r cars.xml --fcd-output fcd.xml.gz --xml-validation.net never",
        ):
            words = [*command.split(), "--xml-validation", "never"]
            subprocess.run(words, cwd=self.folder, check=True, capture_output=True)
        sites, fcd = "id,x,y\na,0,0\nb,200,0\n", str(self.folder / "fcd.xml.gz")
        path = self.simulate(self.scenario(sites, file=fcd))
        ((time, *move),) = query(path, MOVES)
        self.assertEqual(move, ["main/car", "a", "b"])
        times, xs = zip(*query(path, "SELECT time, x FROM positions"), strict=True)
        self.assertEqual(times[0], 2)
        self.assertClose(np.interp(time, times, xs), 100, 1e-4)

    def test_a_campaign_notices_that_a_trace_has_changed(self):
        def mark(trace):
            campaign = load_campaign({"scenario": self.table(LINE, trace)})
            return fingerprint(campaign, next(campaign.runs()))

        self.assertEqual(mark(DRIVE), mark(DRIVE))
        self.assertNotEqual(mark(DRIVE), mark(DRIVE.replace("2000", "1999")))


class HandoverTests(MobilityTestCase):
    def slow_calls(self, **mobility):
        """Calls of 0.4 s, due at 0, 1.2, 2.4, 3.6, 4.8 and so on, with a handover at 5."""
        loop = {"arrivals": "closed", "rate": "", "pause": 0.8}
        changes = {"workloads.main": loop, "computer.lambdas.work.operations": 4e8, "duration": 6}
        path = self.simulate(self.scenario(overrides=changes, **mobility))
        met = (
            "SELECT outcome, round(delay, 2), responder, code"
            " FROM handover_calls JOIN calls USING (call_id, client)"
        )
        return query(path, met)

    def test_calls_go_through_the_nearest_site(self):
        path = self.simulate(self.scenario())
        self.assertEqual(
            query(path, MOVES), [(5, "main/car", "a", "b"), (15, "main/car", "b", "c")]
        )
        counts = query(path, "SELECT node, count(*) FROM dispatches GROUP BY 1")
        self.assertEqual(counts, [("a", 50), ("b", 100), ("c", 50)])

    def test_a_margin_delays_a_handover_and_stops_flapping(self):
        self.assertEqual([move[0] for move in self.moves(margin="100 m")], [5.5, 15.5])
        trace = "t,x,y\n" + "".join(f"{t},{490 + t % 2 * 20},0\n" for t in range(11))
        self.assertEqual(len(self.moves(LINE, trace)), 10)
        self.assertEqual(self.moves(LINE, trace, margin=25), [])

    def test_a_call_under_way_is_drained_or_sent_again(self):
        self.assertEqual(self.slow_calls(), [("drained", 0.4, "a", "OK")])
        self.assertEqual(self.slow_calls(interruption=1), [("drained", 1.2, "a", "OK")])
        self.assertEqual(self.slow_calls(in_flight="resend"), [("resent", 0.6, "b", "OK")])
        resent = self.slow_calls(in_flight="resend", interruption=1)
        self.assertEqual(resent, [("resent", 1.6, "b", "OK")])

    def test_calls_wait_for_the_end_of_an_interruption_or_expire(self):
        timeout = {"workloads.main.timeout": 0.5}
        path = self.simulate(self.scenario(interruption=1, overrides=timeout))
        delayed = "SELECT count(*) FROM handover_calls WHERE outcome = 'delayed'"
        self.assertEqual(column(path, delayed), [20])
        self.assertEqual(
            column(path, "SELECT count(*) FROM dispatches WHERE time > 5 AND time < 6"), [0]
        )
        self.assertIn(
            column(path, "SELECT count(*) FROM calls WHERE code != 'OK'")[0], range(10, 15)
        )

        summary = summarise(path)
        self.assertTrue(any(line.startswith("Handovers: 2; ") for line in facts(summary)))
        failed = summary.movement.offsets[np.isinf(summary.movement.delays)]
        self.assertTrue(((failed > -0.02) & (failed < 0.6)).all(), failed)
        self.assertEqual(PLOTS["handovers"].draw(summary).axes[1].get_ylabel(), "failed")
        self.assertIn("failed", PLOTS["map"].draw(summary).axes[0].get_legend_handles_labels()[1])

    def test_random_waypoints_keep_their_speed_and_the_nearest_site(self):
        draw = Random(1).uniform
        sites = "x,y\n" + "".join(f"{draw(0, 900)},{draw(0, 500)}\n" for _ in range(30))
        scenario = self.scenario(sites, model="random-waypoint", speed="36 km/h")
        mobility = scenario.workloads[0].mobility
        track = mobility.track("1", Random(2), 0, 1000)
        speeds = np.hypot(*np.diff(track.points, axis=0).T) / np.diff(track.times)
        self.assertTrue(np.allclose(speeds, 10))
        arrivals, visited = mobility.visits(track)
        times, points = np.arange(1000), mobility.plane.points
        attached = np.array(visited)[np.searchsorted(arrivals, times, "right") - 1]
        nearest = [min(range(30), key=lambda n: math.dist(points[n], p)) for p in track.at(times)]
        self.assertGreater(np.mean(attached == nearest), 0.99)
