"""Topologies from graph files."""

import json

import networkx
from hypothesis import given, settings
from hypothesis import strategies as st

from edged.lab import Experiment
from edged.lab.reach import known_to
from edged.lab.topology import Link, Topology
from tests.support.outside import outside
from tests.support.scenarios import LabTestCase, column, query, small

GML = """graph [
  node [ id 0 label "New York" Longitude -74.00597 Latitude 40.71427 ]
  node [ id 1 label "Chicago" Longitude -87.65005 Latitude 41.85003 ]
  node [ id 2 label "None" hyperedge 1 ]
  node [ id 3 label "None" ]
  node [ id 4 label "key graph [" Longitude -87.65005 Latitude 41.85003 ]
  edge [ source 0 target 1 key 0 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 0 key 0 LinkSpeedRaw 2500000000.0 ]
  edge [ source 0 target 2 ]
  edge [ source 2 target 4 ]
  edge [ source 4 target 4 ]
]"""


def load(file, overrides=None, **keys):
    return small({"topology": {"kind": "graph", "file": str(file), **keys}, **(overrides or {})})


def shape(scenario, one, other):
    link = scenario.topology.link(one, other)
    return link.bandwidth, link.delay


class GraphTests(LabTestCase):
    def table(self, text, overrides=None, **keys):
        return load(self.write("g.csv", text), overrides, **keys)

    def test_a_zoo_file_is_merged_pruned_and_accounted_for(self):
        scenario = load(self.write("zoo.gml", GML))
        self.assertEqual(list(scenario.computers), ["0", "1", "2", "4"])
        self.assertNotIn("client-3-1", scenario.topology.nodes)
        bandwidth, delay = shape(scenario, "0", "1")
        self.assertEqual(bandwidth, 3.5e9)
        self.assertClose(delay, 1146 / 200e3, 0.001)
        self.assertClose(shape(scenario, "0", "2")[1], delay / 2, 0.001)
        (note,) = scenario.notes
        for fact in ("merged 1 parallel link,", "derived 3 delays", "defaulted 2 bandwidths"):
            self.assertIn(fact, note)
        self.assertIn("dropped 1 of the nodes: 3", note)
        path = self.simulate(scenario)
        self.assertEqual(column(path, "SELECT value FROM run WHERE key = 'note'"), [note])
        self.assertIn(
            ("0", "1", bandwidth, delay), [r[:4] for r in query(path, "SELECT * FROM links")]
        )
        self.assertIn(("1", "Chicago", -87.65005, 41.85003), query(path, "SELECT * FROM places"))

    def test_the_scenario_has_the_last_word(self):
        file, link = self.write("zoo.gml", GML), {"bandwidth": "5 Mb/s", "delay": "1 ms"}
        self.assertEqual(shape(load(file, {"link": link}), "0", "2"), (5e6, 0.001))
        ignoring = load(file, {"link": link}, ignore=["bandwidth", "delay"])
        self.assertEqual(shape(ignoring, "0", "1"), (5e6, 0.001))
        self.assertEqual(shape(load(file, parallel="max"), "0", "1")[0], 2.5e9)
        self.assertIn("3", load(file, {"links": [{"between": ["3", "Chicago"]}]}).computers)

    def test_a_run_says_when_the_file_outranks_the_scenarios_link(self):
        text, link = (
            "source,target,bw_mbps,dist\na,b,10,200\nb,c,,400\n",
            {"bandwidth": 5e6, "delay": 1},
        )
        scenario = self.table(text, {"link": link})
        self.assertIn("read 1 bandwidth;", scenario.notes[0])
        (warning,) = scenario.warnings
        self.assertRegex(warning, r'link.delay applies to none.*ignore = \["delay"\]')
        self.assertEqual(self.table(text, {"link": link}, ignore=["delay"]).warnings, ())

    def test_gml_nodes_with_names_but_no_labels_keep_their_identifiers(self):
        text = 'graph [ node [ id 1 name "a" ] node [ id 2 name "b" ] edge [ source 1 target 2 ] ]'
        file = self.write("named.gml", text)
        self.assertEqual(list(load(file).computers), ["1", "2"])
        self.assertEqual(list(load(file, names="label").computers), ["a", "b"])

    def test_nodes_answer_to_labels_and_to_identifiers(self):
        file = self.write("zoo.gml", GML)
        named = {
            "roles": {"dispatchers": "New York", "computers": ["Chic*", "2"]},
            "computers": {"Chicago": {"processor": {"cores": 3}}},
            "events": [{"at": 1, "kind": "die", "computer": "Chicago"}],
            "workloads.main.nodes": "client-New_York-1",
        }
        for names, (new_york, chicago) in {"id": "01", "label": ["New_York", "Chicago"]}.items():
            scenario = load(file, named, names=names)
            self.assertEqual(scenario.dispatcher_of, {f"client-{new_york}-1": new_york})
            self.assertEqual(scenario.computers[chicago].config.processor.cores, 3)
            self.assertEqual(scenario.events[0].computer, chicago)
        self.assertEqual(list(scenario.computers), ["Chicago", "None_2"])
        self.assertRefused("label of 2, 3", load, file, {"roles.dispatchers": "None"})

    def test_repeated_rows_are_parallel_and_a_reversed_one_is_the_way_back(self):
        rows = "source,target,bandwidth,delay\na,b,10 Mb/s,2 ms\na,b,20 Mb/s,1 ms\n"
        scenario = self.table(rows + "b,c,5 Mb/s,\nc,b,5 Mb/s,\n")
        self.assertEqual(shape(scenario, "a", "b"), (30e6, 0.001))
        self.assertEqual(shape(scenario, "b", "c"), (5e6, 0))
        self.assertEqual(scenario.warnings, ())

    def test_an_ambiguous_unit_is_named_with_the_key_that_settles_it(self):
        text = "source,target,capacity,latency\na,b,40,7\n"
        guessed = self.table(text)
        self.assertEqual(shape(guessed, "a", "b"), (40e6, 0.007))
        for warning, key in zip(guessed.warnings, ["capacity", "latency"], strict=True):
            self.assertIn(f"topology.units.{key}", warning)
        settled = self.table(text, units={"capacity": "Gb/s", "latency": "us"})
        self.assertEqual((shape(settled, "a", "b"), settled.warnings), ((40e9, 7e-6), ()))
        stated = self.table("source,target,Capacity (Gbps),dist\na,b,40,300\n")
        self.assertEqual((shape(stated, "a", "b"), stated.warnings), ((40e9, 0.0015), ()))
        self.assertIn("units.delay", self.table("source,target,delay\na,b,5\n").warnings[0])
        self.assertRefused("topology.units", self.table, "source,target,bandwidth\na,b,100\n")
        self.assertRefused("units.latency", self.table, text, units={"latency": "km"})

    def test_a_value_that_cannot_be_read_is_never_passed_over_in_silence(self):
        scenario = self.table("source,target,latency,capacity\na,b,high,0\n")
        self.assertEqual(shape(scenario, "a", "b"), (100e6, 0))
        self.assertIn("ignored latency at link a to b", scenario.warnings[0])
        self.assertRefused("'high' is not a duration", self.table, "source,target,delay\na,b,high")

    def test_a_declared_encoding_is_obeyed(self):
        graph = networkx.Graph([("Z\xfcrich", "Gen\xe8ve")])
        body = "\n".join(networkx.generate_graphml(graph)).replace("&#252;", "\xfc")
        gml = "\n".join(networkx.generate_gml(graph)).replace("&#252;", "\xfc")
        declared = '<?xml version="1.0" encoding="ISO-8859-1"?>\n' + body
        for name, text in {"g.graphml": declared, "g.gml": gml}.items():
            for encoding in ("iso-8859-1", "utf-8"):
                scenario = load(self.write(name, text, encoding))
                self.assertEqual(list(scenario.computers), list(graph))
        self.assertRefused("not UTF-8", load, self.write("g.graphml", body, "iso-8859-1"))

    def test_a_drawings_layout_is_not_taken_for_coordinates(self):
        for far, delay in ([0.5, 0], 0), ([300, 400], 0), ([9, 0], 1000.754 / 200e3):
            nodes = [{"id": "a", "pos": [0, 0]}, {"id": "b", "pos": far}]
            text = json.dumps({"nodes": nodes, "links": [{"source": "a", "target": "b"}]})
            self.assertEqual(shape(load(self.write("g.json", text)), "a", "b")[1], delay)

    def test_distances_in_a_drawing_are_doubted(self):
        for far, doubted in ([300, 400], True), ([9, 0], False):
            nodes = [{"id": "a", "pos": [0, 0]}, {"id": "b", "pos": far}]
            links = [{"source": "a", "target": "b", "dist": 1000}]
            scenario = load(self.write("g.json", json.dumps({"nodes": nodes, "links": links})))
            self.assertEqual(shape(scenario, "a", "b")[1], 0.005)
            self.assertEqual("may be a drawing's" in " ".join(scenario.warnings), doubted)

    def test_routing_by_delay_is_offered(self):
        text = "source,target,delay\na,b,1 ms\nb,c,1 ms\na,c,5 ms\n"
        self.assertEqual(self.table(text).topology.route("a", "c"), ["a", "c"])
        topology = self.table(text, {"routing": "delay"}).topology
        self.assertEqual((topology.route("a", "c"), topology.hops("a", "c")), (list("abc"), 2))

    def test_a_dispatcher_may_know_only_the_nearest_computers_of_each_lambda(self):
        changes = {"roles.reach": 2, "workloads.main.nodes": "a", "policy": "random"}
        changes["events"] = [{"at": 4, "kind": "die", "computer": "d"}]
        text = "source,target\na,b\nb,c\nc,d\n"
        path = self.simulate(self.table(text, changes))
        self.assertEqual(set(column(path, "SELECT responder FROM calls")), {"a", "b"})
        far = self.table(text, changes | {"computers.d.lambdas.ping.kind": "echo"})
        self.assertEqual(known_to(far)["d"], list("abcd"))

    def test_a_reach_that_nobody_set_is_not_blamed(self):
        star = "source,target\n" + "".join(f"0,{n}\n" for n in range(1, 4000))
        one = {"workloads.main.nodes": "0"}
        few = self.table(star, one | {"roles.computers": list(map(str, range(64)))}, clients=0)
        self.assertEqual((few.reach, few.warnings), (None, ()))
        more = self.table(star, one | {"roles.computers": list(map(str, range(65)))}, clients=0)
        self.assertRefused("daemons, and a real-time run", Experiment(more, "local").check)

    def test_the_zoos_largest_network_runs_with_every_node_in_every_role(self):
        scenario = load(outside("topologies/Kdl.gml"), {"duration": 0.02})
        self.assertEqual((len(scenario.computers), scenario.reach), (754, 64))
        self.assertIn("roles.reach", scenario.warnings[0])
        self.assertEqual(column(self.simulate(scenario), "SELECT DISTINCT code FROM calls"), ["OK"])

    @settings(derandomize=True, database=None, deadline=None, max_examples=40)
    @given(st.integers(0, 1000), st.lists(st.sampled_from([0, 0.001, 0.002]), min_size=12))
    def test_routes_are_those_of_networkx(self, seed, delays):
        graph = networkx.relabel_nodes(networkx.gnm_random_graph(9, 12, seed), str)
        links = [Link(*ends, 1e6, delay) for ends, delay in zip(graph.edges, delays, strict=False)]
        topology, weighted = Topology(graph, links), networkx.Graph()
        weighted.add_weighted_edges_from((k.source, k.target, 1e6 + k.delay) for k in links)
        for target in weighted:
            for source, path in networkx.single_source_dijkstra_path(weighted, target).items():
                self.assertEqual(topology.route(source, target), path[::-1])
                self.assertEqual(topology.hops(source, target), len(path) - 1)

    def test_the_published_files(self):
        sizes = {"Abilene.graphml": (11, 14), "Geant2012.graphml": (40, 61)}
        sizes |= {"Garr201201.gml": (61, 75), "Zamren.gml": (35, 34), "polska.json": (12, 18)}
        for name, size in sizes.items():
            scenario = load(outside(f"topologies/{name}"), {"workloads.main.nodes": "*"}, clients=0)
            self.assertEqual((len(scenario.topology.nodes), len(scenario.topology.links)), size)
        self.assertClose(shape(scenario, "7", "11")[1], 144.76 / 200e3)
