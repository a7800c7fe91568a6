"""Reading scenarios: what they mean, and what is refused."""

import json
import pickle
import tomllib

import networkx
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from edged.computer.config import parse_config
from edged.errors import EdgedError
from edged.files.settings import parse_toml
from edged.lab import load_scenario
from edged.lab.overrides import overridden, parse_assignments
from edged.lab.shipped import shipped
from tests.support.scenarios import SMALL, LabTestCase, small


class TopologyTests(LabTestCase):
    def test_the_fat_tree_is_the_papers(self):
        scenario = small({"topology": {"kind": "fat-tree"}})
        topology = scenario.topology
        self.assertEqual((len(topology.nodes), len(scenario.computers)), (1 + 3 + 9 + 27, 9))
        route = topology.route("client4-3", "root")
        self.assertEqual(route, ["client4-3", "edge4", "pod2", "root"])
        links = map(topology.link, route, route[1:])
        shapes = [(link.bandwidth, link.delay) for link in links]
        self.assertEqual(shapes, [(25e6, 1e-3), (500e6, 10e-6), (1e9, 10e-6)])
        self.assertEqual([topology.hops("edge1", f"edge{n}") for n in (1, 2, 9)], [0, 2, 4])

    def test_clique_and_tree(self):
        clique = small({"topology": {"kind": "clique", "edges": 4}}).topology
        self.assertEqual((len(clique.links), clique.hops("edge1", "edge4")), (6 + 4, 1))
        tree = small({"topology": {"kind": "tree", "depth": 3, "fanout": 2}}).topology
        self.assertEqual(tree.route("edge8", "root"), ["edge8", "switch2-4", "switch1-2", "root"])

    def test_a_listed_link_changes_a_generated_one(self):
        link = {"between": ["edge2", "root"], "delay": "5 ms"}
        topology = small({"link.bandwidth": "10 Mb/s", "links": [link]}).topology
        changed = topology.link("root", "edge2")
        self.assertEqual((changed.bandwidth, changed.delay, len(topology.links)), (10e6, 0.005, 4))

    def test_clients_use_the_nearest_dispatcher_unless_attached(self):
        self.assertEqual(small().dispatcher_of, {"client1-1": "edge1", "client2-1": "edge2"})
        self.assertEqual(small({"attach.client1-1": "edge2"}).dispatcher_of["client1-1"], "edge2")
        self.assertEqual(set(small({"roles.dispatchers": "root"}).dispatcher_of.values()), {"root"})

    def test_graph_files_agree_whatever_their_format(self):
        graph = networkx.Graph()
        graph.add_edge("New York", "b", bandwidth="10 Mb/s", delay=0.0015)
        graph.add_edge("b", "c")
        texts = {
            "g.gml": "\n".join(networkx.generate_gml(graph)),
            "g.graphml": "\n".join(networkx.generate_graphml(graph)),
            "g.json": json.dumps(networkx.node_link_data(graph)),
            "g.csv": "Source;Target;bandwidth;delay\r\nNew York;b;10 Mb/s;0,0015\r\nb;c;;\r\n",
        }
        for name, text in texts.items():
            file = self.write(name, text, "utf-16")
            topology = small({"topology": {"kind": "graph", "file": str(file)}}).topology
            self.assertEqual(topology.route("client-c-1", "New_York")[1:], ["c", "b", "New_York"])
            link = topology.link("New_York", "b")
            self.assertEqual((link.bandwidth, link.delay), (10e6, 0.0015), name)
            self.assertEqual(topology.link("b", "c").bandwidth, 100e6)

    def test_a_graphs_other_columns_are_ignored_unless_they_look_meant_for_us(self):
        def load(column):
            file = self.write("g.csv", f"source,target,{column}\nZu\u0308rich,b,5\n")
            return small({"topology": {"kind": "graph", "file": str(file)}})

        self.assertEqual(load("remarks").topology.link("Z\xfcrich", "b").delay, 0)
        self.assertEqual(load("delay_ms").topology.link("Z\xfcrich", "b").delay, 0.005)
        self.assertRefused("name that 'delay'", load, "mean_delay")
        self.assertRefused("name that 'bandwidth'", load, "bandwith")

    def test_a_broken_graph_file_is_named(self):
        for name in ("g.gml", "g.graphml", "g.json", "g.csv"):
            file = self.write(name, "[nonsense")
            self.assertRefused(name, small, {"topology": {"kind": "graph", "file": str(file)}})


class ComputerTests(LabTestCase):
    def test_a_nodes_own_table_wins_over_a_pattern_and_the_defaults(self):
        own = {"edge2": {"processor": {"cores": 4}}, "edge*": {"processor": {"cores": 2}}}
        computers = small({"computers": own}).computers.values()
        self.assertEqual([computer.config.processor.cores for computer in computers], [2, 4])

    def test_a_daemons_file_can_be_the_start(self):
        file = self.write("c.toml", '[lambdas.ping]\nkind = "echo"')
        config = small({"computers.edge1.file": str(file)}).computers["edge1"].config
        self.assertEqual(list(config.lambdas), ["work", "ping"])

    def test_noise_is_seeded_by_run_alone_and_daemons_get_the_same(self):
        first, second = small(), small({"seed": 2})
        seeds = {
            run.computer_config(node).seed for run in (first, second) for node in run.computers
        }
        self.assertEqual(len(seeds), 2)
        for_daemon = parse_config(parse_toml(first.computer_toml("edge1"), "computer.toml"))
        self.assertEqual(for_daemon, first.computer_config("edge1"))


class FileTests(LabTestCase):
    def test_every_shipped_scenario_loads_and_pickles(self):
        self.assertIn("two-computers", shipped("scenario"))
        for name in shipped("scenario").keys() - {"azure-day", "moving-clients"}:  # Need files.
            scenario = load_scenario(name)
            self.assertEqual(pickle.loads(pickle.dumps(scenario)).workloads, scenario.workloads)

    def test_as_windows_saves_it(self):
        text = tomli_w.dumps(SMALL).replace("\n", "\r\n")
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
            self.assertEqual(load_scenario(self.write("s.toml", text, encoding)).text, small().text)

    def test_the_stored_text_has_the_overrides(self):
        stored = load_scenario(tomllib.loads(small(rate=4).text))
        self.assertEqual(stored.workloads[0].interval, 0.25)

    def test_assignments(self):
        table = {"links": [{"delay": 1}, {"delay": 2}], "a": {"gone": 1, "kept": 2}}
        words = ["links[2].delay=5 ms", 'b."c.d*".e=[1, 2]', "a.gone=", "a={new = true}"]
        self.assertEqual(
            overridden(table, parse_assignments(words)),
            {
                "links": [{"delay": 1}, {"delay": "5 ms"}],
                "a": {"kept": 2, "new": True},
                "b": {"c.d*": {"e": [1, 2]}},
            },
        )
        self.assertEqual(table["links"][1], {"delay": 2})
        for key in ("links[3].delay", "links[0].delay", "links.delay", "a.kept.x", "a..b", "a."):
            self.assertRefused(key, overridden, table, {key: 1})
        self.assertRefused("KEY=VALUE", parse_assignments, ["seed"])


def _event(kind, **rest):
    return {"at": 1, "kind": kind, **rest}


REFUSALS = {
    "scenario: duraton: unknown key; did you mean 'duration'?": {"duraton": 1},
    "workloads.main.rte: unknown key; did you mean 'rate'?": {"workloads.main.rte": 1},
    "scenario: computer.processor.core: unknown key": {
        "computer.processor.core": 1,
        "computers.edge1.processor.speed": 1,
    },
    "computers.edge2.processor.cores: must be at least 1": {"computers.edge2.processor.cores": 0},
    "no computer matches 'root'": {"computers.root.cores": 1},
    "no computer offers 'wrk'; did you mean 'work'?": {"workloads.main.lambda": "wrk"},
    "then: no computer offers": {"workloads.main.then": {"lambda": "eyes", "size": 1}},
    "needs real pictures": {"computer.lambdas.work": {"kind": "faces"}},
    "no path leads from edge1 to island": {"nodes": ["island"]},
    "no node matches 'clint*'": {"workloads.main.nodes": "clint*"},
    "there is no node 'rot'": {"links": [{"between": ["rot", "edge1"]}]},
    "leaves nothing": {"warm_up": 5},
    "upgrade": {"format": 2, "novelty": 1},
    "did you mean 'est'?": {"policy_options.estt": {}},
    "the interval already": {"workloads.main.interval": 1},
    "expected 1 numbers": {"workloads.main.weights": [1, 2]},
    "limit of 10000 nodes": {"topology": {"kind": "tree", "depth": 30, "fanout": 9}},
    "too many": {"workloads.main.sessions": {"rate": 1e9, "length": 1}},
    "has not died": {"events": [_event("return", computer="edge1")]},
    "dead by then": {"events": [_event("die", computer="edge1")] * 2},
    "no link between": {"events": [_event("bandwidth", between=["edge1", "edge2"], bandwidth=1e6)]},
    "both on and off": {"background.x": {"source": "root", "target": "edge1", "on": 1}},
}
KEYS = [
    *("duration", "seed", "policy", "policy_options", "nodes", "link", "links", "roles", "attach"),
    *("computer", "computers", "computers.edge1", "computers.edge1.file", "events", "background.x"),
    *("topology", "topology.kind", "topology.edges", "topology.clients", "roles.controller"),
    *(f"workloads.main.{key}" for key in ("nodes", "size", "pictures", "weights", "roam", "rate")),
    *(f"workloads.main.{key}" for key in ("bursts", "sessions", "then", "replay", "clients")),
]
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(-1, 3), st.floats(), st.sampled_from(["*", "edge1", ""])),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["kind", "at", "min", "between", "*"]), inner, max_size=2)
    ),
    max_leaves=4,
)


class RefusalTests(LabTestCase):
    def test_each_names_its_cause(self):
        for fragment, overrides in REFUSALS.items():
            self.assertRefused(fragment, small, overrides)

    def test_an_unknown_name_suggests_a_shipped_one(self):
        self.assertRefused("did you mean 'two-computers'?", load_scenario, "two-computer")

    @settings(derandomize=True, database=None, deadline=None, max_examples=400)
    @given(st.sampled_from(KEYS), VALUES)
    def test_any_value_is_accepted_or_refused_in_words(self, key, value):
        try:
            self.assertGreater(small({key: value}).duration, 0)
        except EdgedError as error:
            self.assertRegex(str(error), r"^(scenario: |/)")
