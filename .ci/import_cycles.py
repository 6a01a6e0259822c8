"""Fails if the modules of a crate import each other in a circle, or if one imports compat.rs."""

import graphlib
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]
USE = re.compile(r"\buse ([^;]+);")
PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")


def expand(tree: str) -> Iterator[list[str]]:
    """The paths in a `use` tree."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if group is None:
        yield from (path.split()[0].split("::") for path in tree.split(",") if path.strip())
    else:
        paths = ",".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())
        yield from expand(tree[: group.start()] + paths + tree[group.end() :])


def imports(source: Path) -> dict[Module, set[Module]]:
    """For each module, the others that define what it uses. A mere re-export is no use."""
    code: dict[Module, str] = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        if "tests" not in parts and parts != ("main",):
            text = re.split(r"#\[cfg\(test\)\]\nmod \w+ \{", file.read_text())[0]
            code[tuple(p for p in parts if p not in ("mod", "lib"))] = re.sub(r"//.*", "", text)
    uses = {at: [p for tree in USE.findall(text) for p in expand(tree)] for at, text in code.items()}

    def resolve(at: Module, path: list[str]) -> Module:
        for name in path:
            if name in ("crate", "super"):
                at = at[:-1] if name == "super" else ()
            elif (*at, name) in code:
                at = (*at, name)
            elif name != "self":
                passed_on = [use for use in uses[at] if use[-1] == name and use[:1] != path[:1]]
                return resolve(at, passed_on[0]) if passed_on else at
        return at

    graph = {}
    for at, text in code.items():
        body = re.sub(r"\bmod \w+;", "", USE.sub("", text))
        paths = [use for use in uses[at] if re.search(rf"\b{re.escape(use[-1])}\b", body)]
        paths += [path.split("::") for path in PATH.findall(body)]
        paths += [[name] for name in re.findall(r"\b(\w+)::", body) if (*at, name) in code]
        graph[at] = {resolve(at, path) for path in paths} - {at}
    return graph


def faults(source: Path) -> Iterator[str]:
    graph = imports(source)
    yield from (f"{'::'.join(at)} uses compat" for at in graph if ("compat",) in graph[at])
    # Folders count as well as files, so the graph is cut off at each depth.
    for depth in range(1, max(map(len, graph)) + 1):
        sorter = graphlib.TopologicalSorter[Module]()
        for at, used in graph.items():
            sorter.add(at[:depth], *{other[:depth] for other in used} - {at[:depth]})
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            yield " <- ".join("::".join(at) or "the root" for at in error.args[1])


roots = subprocess.check_output(["git", "ls-files", "*src/lib.rs", ":!tests"], text=True).split()
found = [f"{Path(root).parent}: {fault}" for root in roots for fault in faults(Path(root).parent)]
sys.exit("\n".join(found) or None)
