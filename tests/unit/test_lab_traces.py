"""Replaying published traces, and any other table."""

import pickle
import tracemalloc
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from edged.cli.lab import run
from edged.lab import Experiment
from edged.lab.campaign.design import Run
from edged.lab.campaign.work import RunRequest, execute, files_of
from edged.lab.replay import functions_of, recorded_calls
from tests.support.outside import outside
from tests.support.scenarios import LabTestCase, column, edged, query, small

LLM = """TIMESTAMP,ContextTokens,GeneratedTokens
2023-11-16 23:59:59.5000000,1000,10
2023-11-17 00:00:01.0000000,200,1
2023-11-17 00:00:09.0000000,0,3
"""
DAY = {
    "invocations_per_function_md.anon.d02.csv": "HashOwner,HashApp,HashFunction,Trigger,1,2,3\n"
    "o,a,f,http,2,0,1\no,a,g,timer,0,1,0\no,a,f,queue,1,0,0\no,b,f,http,0,0,4\n",
    "function_durations_percentiles.anon.d02.csv": "HashOwner,HashApp,HashFunction,Average\n"
    "o,a,f,100\no,a,g,300\no,b,f,-5\n",
    "function_durations_percentiles.anon.d03.csv": "HashOwner,HashApp,HashFunction,Average\n",
    "app_memory_percentiles.anon.d02.csv": "HashOwner,HashApp,AverageAllocatedMb\no,a,200\no,b,70",
}


def replaying(file, overrides=None, **keys):
    overrides = {"duration": None, **(overrides or {})}
    return small(overrides, **{"rate": None, "size": None, "replay": str(file), **keys})


def calls(scenario):
    return list(recorded_calls(scenario, scenario.workloads[0]))


def times(scenario):
    return [round(call[0], 6) for call in calls(scenario)]


class ListTests(LabTestCase):
    def table(self, text, overrides=None, **keys):
        return replaying(self.write("trace.csv", text), overrides, **keys)

    def test_tokens_set_the_cost_and_the_duration_may_be_left_out(self):
        scenario = self.table(LLM, **{"lambda": None})
        self.assertEqual((scenario.duration, times(scenario)), (10, [0, 1.5, 9.5]))
        path = self.simulate(pickle.loads(pickle.dumps(scenario)))
        served = query(path, "SELECT input_size, round(service_time, 6) FROM executions")
        self.assertEqual(served, [(4000, 0.15), (800, 0.02), (16, 0.03)])

    def test_a_recorded_cost_reaches_real_daemons(self):
        scenario = self.table("at,took\n0,0.4\n0.5,0.1\n", columns={"time": 1, "duration": 2})
        path = Experiment(scenario, "local").run(self.folder / "out")
        served = column(path, "SELECT service_time FROM executions ORDER BY call_id")
        self.assertEqual([round(seconds, 3) for seconds in served], [0.4, 0.1])

    def test_functions_2021_began_at_their_end_less_their_duration(self):
        text = f"app,func,end_timestamp,duration\n{'a' * 64},{'b' * 64},3,1\nx,y,4,3.5\n"
        scenario = self.table(text, **{"lambda": None})
        self.assertEqual([(c[0], c[5]) for c in calls(scenario)], [(0, 3.5e9), (1.5, 1e9)])
        self.assertEqual(
            list(scenario.workloads[0].summary.functions), ["aaaaaaaa-bbbbbbbb", "x-y"]
        )
        self.assertRefused("line 4: it names no", self.table, text + "Total,,7,4.5\n")

    def test_times_may_be_dates_or_epochs(self):
        for first, second in [
            ("2024-05-10T02:00:00+02:00", "2024-05-10 00:00:02.5Z"),
            ("2024/5/10 9:00:00", "2024/5/10 9:00:02.5 UTC"),
            ("10.05.2024 09:00:00", "10 May 2024 09:00:02.5"),
            ("1715299200", "1715299202.5"),
            ("1715299200000", "1715299202500"),
            ("1715299200000000000", "1715299202500000000"),
        ]:
            scenario = self.table(f"x,When\n,{second}\n,{first}\n", columns={"time": "when"})
            self.assertEqual(times(scenario), [0, 2.5])
        self.assertIn("in ns (units.time)", scenario.notes[0])
        self.assertRefused("line 2", self.table, "t\n01/02/2024 10:00\n", columns={"time": "t"})

    def test_units_come_from_the_key_or_the_columns_name(self):
        text, columns = "t,run_ms\n0,20\n1500,20\n", {"time": "t", "duration": "run_ms"}
        scenario = self.table(text, columns=columns, units={"time": "ms"}, cost={"second": 2e9})
        self.assertEqual([(c[0], c[5]) for c in calls(scenario)], [(0, 4e7), (1.5, 4e7)])
        self.assertRefused("did you mean 'run_ms'", self.table, text, columns={"time": "run"})

    def test_calls_past_the_duration_are_reported(self):
        scenario = self.table(LLM, {"duration": 5})
        (warning,) = column(self.simulate(scenario), "SELECT value FROM run WHERE key = 'warning'")
        self.assertIn("1 of the trace's 3 calls", warning)
        self.assertEqual(times(scenario), [0, 1.5])

    def test_absurd_figures_are_refused(self):
        self.assertRefused("line 2: column 2", self.table, LLM.replace("1000", "1e308"))
        self.assertRefused("over a year", self.table, "time,input_size\n-1e308,1\n1e308,1\n")

    def test_a_window_and_a_speed_up(self):
        scenario = self.table(LLM, window={"from": 1, "to": 10}, speed_up=2, start=1)
        self.assertEqual((times(scenario), scenario.warnings), ([1.25, 5.25], ()))
        self.assertRefused("holds no calls", self.table, LLM, window={"from": 2, "to": 3})

    def test_calls_with_no_client_are_spread(self):
        scenario = self.table("time,input_size\n" + "".join(f"{n},5\n" for n in range(200)))
        shares = Counter(call[2] for call in calls(scenario))
        self.assertEqual((len(shares), min(shares.values()) > 70), (2, True))

    @settings(derandomize=True, database=None, deadline=None, max_examples=40)
    @given(st.lists(st.integers(0, 30), min_size=1), st.integers(1, 30))
    def test_rows_may_come_in_any_order(self, recorded, duration):
        rows = "".join(f"{time},{size}\n" for size, time in enumerate(recorded))
        file = self.write(f"{hash(tuple(recorded))}.csv", "time,input_size\n" + rows)
        scenario = replaying(file, {"duration": duration})
        due = sorted((time - min(recorded), size) for size, time in enumerate(recorded))
        kept = [call for call in due if call[0] < duration]
        self.assertEqual([(call[0], call[4]) for call in calls(scenario)], kept)
        self.assertEqual(scenario.workloads[0].dropped, len(due) - len(kept))

    def test_a_sorted_trace_is_not_held(self):
        file = self.write(
            "long.csv", "time,input_size\n" + "".join(f"{n},5\n" for n in range(15_000))
        )
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        scenario = replaying(file)
        self.assertEqual(sum(1 for _ in recorded_calls(scenario, scenario.workloads[0])), 15_000)
        self.assertLess(tracemalloc.get_traced_memory()[1], 600_000)

    def test_a_long_run_is_summarised_from_disk(self):
        rows = "".join(f"{n},{(n + 1) * 0.001}\n" for n in range(101))
        scenario = self.table(rows, columns={"time": 1, "duration": 2})
        file, summaries = self.write("s.toml", scenario.text), []
        for most in (1000, 100):
            self.patch(run, "_MOST_HELD", most)
            summaries.append(edged("run", file, "--out", self.folder / str(most))[1].split("\n")[2])
        self.assertEqual(*summaries)
        self.assertIn("101 calls, 0 failed; p50 5", summaries[1])

    def test_the_published_files(self):
        llm = calls(replaying(outside("azure/llm-inference-2023-code.csv")))
        self.assertEqual((len(llm), round(llm[1][0], 6), int(llm[-1][0] / 60)), (8819, 0.052, 57))
        self.assertEqual(len(calls(replaying(outside("azure/functions-2021-first-200.csv")))), 199)


class MinuteTests(LabTestCase):
    def day(self, **keys):
        file, *_ = [self.write(name, text) for name, text in DAY.items()]
        return replaying(file, **keys)

    def test_counts_run_times_and_memory_are_joined(self):
        scenario = self.day()
        functions = scenario.workloads[0].summary.functions
        self.assertEqual(
            {name: (f.calls, f.operations, f.memory) for name, f in functions.items()},
            {"a-f": (4, 1e8, 100e6), "a-g": (1, 3e8, 100e6), "b-f": (4, 2e8, 70e6)},
        )
        self.assertEqual(list(functions_of(scenario.workloads[0])), ["work"])
        self.assertIn("median run time given to 1", scenario.notes[0])
        self.assertEqual(scenario.duration, 180)
        self.assertEqual(Counter(time // 60 for time in times(scenario)), {0: 3, 1: 1, 2: 5})

    def test_run_times_that_cannot_be_read_are_not_taken_for_absent(self):
        self.write("notes.d02.csv", "\xe9", "cp1252")
        self.day()
        self.write("durations.d02.csv", "\xe9", "cp1252")
        self.assertRefused("durations.d02.csv, line 1", self.day)

    def test_counts_that_cannot_be_read_are_not_taken_for_absent(self):
        self.write("invocations.csv", "\xe9", "cp1252")
        self.assertRefused("invocations.csv, line 1", replaying, self.folder)

    def test_the_files_travel_with_a_run_to_another_machine(self):
        scenario = self.day()
        files = {file: file.read_bytes() for file in files_of(scenario, "sim")}
        for file in files:
            file.unlink()
        product = execute(
            RunRequest(Run(1, 1, 1, {}, scenario), "sim", Experiment, False, None, files)
        )
        self.assertEqual(product.metrics["calls"], 9)
        self.assertGreater(product.metrics["p50"], 0.1)

    def test_rare_functions_count_in_a_part_of_a_minute(self):
        rows = "".join(f"a,f{n},1\n" for n in range(90))
        file = self.write("day.csv", f"HashApp,HashFunction,1\n{rows}")
        self.assertIn("about 30 calls", replaying(file, {"duration": 20}).notes[0])

    def test_a_day_that_lacks_its_first_minute_says_so(self):
        for first, told in ("1", False), ("l", True):
            file = self.write(f"day{first}.csv", f"HashApp,HashFunction,{first},2\na,f,3,4\n")
            self.assertEqual("first column, minute 2" in replaying(file).notes[0], told)

    def test_a_window_moves_no_call(self):
        later = [round(time - 120, 6) for time in times(self.day()) if time >= 120]
        self.assertEqual(times(self.day(window={"from": "2 min"})), later)

    def test_periodic_calls_keep_their_distance(self):
        first, second, third = times(self.day(arrivals="periodic", window={"to": 60}))
        self.assertEqual([round(second - first, 3), round(third - second, 3)], [20, 20])

    def test_the_published_day(self):
        scenario = replaying(outside("azure/functions-2019"))
        function = scenario.workloads[0].summary.functions["bd28ee14-bd28ee14"]
        self.assertEqual((scenario.duration, function.operations), (86400, 21e6))
        self.assertEqual(function.memory, 274e6)
