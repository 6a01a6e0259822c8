"""api.py OLD NEW OUT: prepares the rustdoc JSON in the folder NEW for comparison with the release's.

cargo-semver-checks does not follow a re-export into another crate. So OUT gets each crate with the
items of all the workspace's other crates moved into it. A name that is gone altogether fails here.
"""

import json
import sys
from pathlib import Path

ID_KEYS = {"id", "root", "items", "fields", "variants", "impls", "implementations", "tuple"}


def renumber(value, new_id, is_id=False):
    if isinstance(value, dict):
        return {key: renumber(item, new_id, key in ID_KEYS) for key, item in value.items()}
    if isinstance(value, list):
        return [renumber(item, new_id, is_id) for item in value]
    return new_id(value) if is_id and isinstance(value, int) else value


def merge(crates):
    ids, numbers = {}, {crate["index"][str(crate["root"])]["name"]: 0 for crate in crates}
    roots = []
    merged = {**crates[0], "index": {}, "paths": {}, "external_crates": {}}
    for place, crate in enumerate(crates):

        def new_id(old, place=place, crate=crate):
            path = crate["paths"].get(str(old))
            return ids.setdefault((path["kind"], *path["path"]) if path else (place, old), len(ids))

        def new_crate(old, crate=crate):
            other = crate["external_crates"].get(str(old))
            number = numbers.setdefault(other["name"], len(numbers)) if other else 0
            if number:
                merged["external_crates"][number] = other
            return number

        roots.append(new_id(crate["root"]))
        for part in ("index", "paths"):
            for old, item in crate[part].items():
                new = {**renumber(item, new_id), "crate_id": new_crate(item["crate_id"])}
                if item["crate_id"] == 0 or new_id(int(old)) not in merged[part]:
                    merged[part][new_id(int(old))] = {**new, "links": {}} if part == "index" else new
    return json.loads(json.dumps(merged)), roots


def names(crate, module):
    for item in (crate["index"][str(item)] for item in module["inner"]["module"]["items"]):
        use = item["inner"].get("use")
        target = crate["index"].get(str(use["id"]), item) if use else item
        inside = names(crate, target) if "module" in target["inner"] else []
        if item["visibility"] != "public":
            continue
        if use and use["is_glob"]:
            yield from inside
        else:
            name = use["name"] if use else item["name"]
            yield from [name, *(f"{name}::{other}" for other in inside)]


def exported(crate):
    return set(names(crate, crate["index"][str(crate["root"])]))


old, new, out = map(Path, sys.argv[1:])
files = sorted(new.glob("*.json"))
merged, roots = merge([json.loads(file.read_text()) for file in files])
roots, lost = dict(zip((file.name for file in files), roots)), []
out.mkdir()
for file in sorted(old.glob("*.json")):
    crate = {**merged, "root": roots[file.name]}
    (out / file.name).write_text(json.dumps(crate))
    gone = exported(json.loads(file.read_text())) - exported(crate)
    lost += [f"{file.stem} no longer exports {name}" for name in sorted(gone)]
sys.exit("\n".join(lost) or None)
