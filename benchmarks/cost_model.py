"""Checks the HODLR engine's cost model on 1 to 4 ranks, and projects it to 1,024."""

import time
from typing import Any

import numpy as np

import physmle
from harness import header, job, paper_case, row
from physmle._engines.costs import Workload
from physmle._engines.kinds import HODLR


class Counting:
    """Stands in for a communicator, and counts the messages and bytes that this rank must send."""

    def __init__(self, comm: Any, tally: dict[str, float]) -> None:
        self._comm = comm
        self._tally = tally
        self.rank = comm.rank
        self.size = comm.size
        self.group = comm.group

    def Create_group(self, group: Any) -> "Counting":
        return Counting(self._comm.Create_group(group), self._tally)

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = getattr(self._comm, name)(*arguments)
            if name == "Irecv":
                return Waited(result, self._tally)
            rounds = 1 if name == "Isend" else int(np.ceil(np.log2(self.size)))
            size = sum(part.nbytes for part in arguments[:2] if isinstance(part, np.ndarray))
            self._tally["messages"] += rounds
            self._tally["bytes"] += size * rounds
            self._tally["waiting"] += time.process_time() - began
            return Waited(result, self._tally) if name == "Isend" else result

        return call


class Waited:
    """Stands in for a request, and counts the time until it is done."""

    def __init__(self, request: Any, tally: dict[str, float]) -> None:
        self._request = request
        self._tally = tally

    def Wait(self) -> None:
        began = time.process_time()
        self._request.Wait()
        self._tally["waiting"] += time.process_time() - began


def counted(data: Any, **keywords: Any) -> tuple[dict[str, Any], dict[str, float]]:
    """Processor time without the waits, so that ranks may outnumber cores."""
    from physmle._runtime.team import current_team

    tally = dict.fromkeys(["messages", "bytes", "waiting"], 0.0)
    if current_team().size > 1:
        current_team()._comm = Counting(current_team().comm, tally)
    evaluate = physmle.evaluate
    began = time.process_time()
    result = evaluate("wind", data, engine="hodlr", **keywords).to_dict()
    tally["seconds"] = time.process_time() - began - tally["waiting"]
    return result, {
        key: max(counts[key] for counts in current_team().gather(dict(tally)))
        for key in ("seconds", "bytes", "messages")
    }


def wind(n: int, nodes: int) -> Workload:
    return Workload(
        (n,), parameters=4, dimension=2, components=2, unknowns_per_product=4 * nodes, factored_unknowns=nodes
    )


def main() -> None:
    case = paper_case("wind", 8192)
    header(
        "ranks",
        "Gflop, model",
        "seconds: model / measured",
        "MB sent: model / measured",
        "messages: model / measured",
        "GB: model / measured",
    )
    for ranks in (1, 2, 3, 4):
        run = job(ranks, counted, case.data, set=case.truth, **case.keywords)
        result, found = run.result
        model = HODLR.cost(wind(8192, result["mesh"]["nodes"]), ranks)
        pairs = [
            (model.seconds, found["seconds"]),
            (model.sent / 1e6, found["bytes"] / 1e6),
            (model.messages, found["messages"]),
            (model.memory / 1e9, run.memory),
        ]
        row(
            ranks,
            model.flops / 1e9,
            *(f"{a:,.{0 if a > 20 else 1}f} / {b:,.{0 if a > 20 else 1}f}" for a, b in pairs),
        )
    print("\nA projection, not a measurement, for wind at n = 1,048,576:")
    header("ranks", "Tflop", "seconds", "GB sent", "messages", "GB a rank")
    for ranks in (16, 64, 256, 1024):
        model = HODLR.cost(wind(2**20, 540_000), ranks)
        row(
            ranks,
            model.flops / 1e12,
            round(model.seconds),
            model.sent / 1e9,
            round(model.messages),
            model.memory / 1e9,
        )


if __name__ == "__main__":
    main()
