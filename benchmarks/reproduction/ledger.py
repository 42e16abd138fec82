"""Keeps the results of a long study, cell by cell."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import save_figure


@dataclass(frozen=True)
class Ledger:
    """A folder of cells. With `finished_only`, a cell that is not there is None."""

    folder: Path
    is_quick: bool
    finished_only: bool

    def cell(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """`work(*arguments)`, from the folder if it has been run before."""
        path = self.folder / ("-".join(map(str, [work.__name__, *arguments])) + ".json")
        if not path.exists():
            if self.finished_only:
                return None
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch = path.with_suffix(f".{os.getpid()}")
            scratch.write_text(json.dumps(work(*arguments)))
            scratch.replace(path)
        return json.loads(path.read_text())

    def save(self, figure: Any, name: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        save_figure(figure, self.folder / f"paper-{name}.svg")
