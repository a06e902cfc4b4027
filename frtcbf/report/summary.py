"""A result in words: the same lines in the terminal and in the report."""

from typing import Any

_CONDITIONS = {"initial": "C in S", "constraint": "S in X", "barrier": "barrier condition"}
_CONDITIONS["loop"] = "backup in the loop"
_SAVABLE = {"grid": "the viability kernel", "policies": "what optimised policies save"}


def _number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.3g}"


def _shares(size: dict[str, Any]) -> str:
    wholes = {
        "share_of_constraint": "X",
        "share_of_savable": _SAVABLE.get(size.get("savable_by", "")),
    }
    known = {whole: size[key] for key, whole in wholes.items() if size.get(key) is not None}
    return "".join(f", {100 * share:.3g}% of {whole}" for whole, share in known.items())


def describe_result(result: dict[str, Any]) -> list[tuple[str, str]]:
    lines = [("verdict", f"{result['verdict']}: {result['reason']}")]
    if keys := ", ".join(result.get("unserved", [])):
        cause = f"its filter or shield plans by its own {keys}, and is not shown safe for these"
        lines.append(("not this file", f"{cause}. Verify with save=FILE, and use that file"))
    if result["caveat"]:
        lines.append(("caveat", result["caveat"]))
    lines += [("warning", warning) for warning in result.get("warnings", [])]
    if margins := result["margins"]:
        parts = [
            f"{label} {_number(margins[name])}"
            for name, label in _CONDITIONS.items()
            if name in margins
        ]
        lines.append(("worst margins", ", ".join(parts)))
    if size := result["safe_set"]:
        lines.append(("safe set", f"volume {size['volume']:.4g}{_shares(size)}"))
    if shield := result.get("shield"):
        lines += _shield_lines(shield, size, result["states"])
    if spoiler := result.get("why_no_stop"):
        lines.append(("no stop", spoiler))
    if breach := result.get("breach"):
        lines.append(("how it breaks", _breach(breach, result["states"])))
    if larger := result.get("larger"):
        size = larger["safe_set"]
        lines.append(("larger set", f"only sampled: volume {size['volume']:.4g}{_shares(size)}"))
        lines.append(("  why not proved", larger["reason"]))
        lines.append(("  to use it", f"give {larger['file']} wherever a run's folder goes"))
    if proof := result["proof"]:
        counts = [
            f"{proof[name]:,} {name}" for name in ("certificates", "boxes") if proof.get(name)
        ]
        lines.append(("proof", f"{' and '.join(counts) or '0 boxes'} in {proof['seconds']:.2f} s"))
        if (cause := proof.get("no_kernel")) and cause not in result["reason"]:
            lines.append(("  without the C kernel", cause))
        if result["verdict"] in ("sampled", "unknown"):
            lines += [
                (f"  {label}", _progress(proof[name], result["states"]))
                for name, label in _CONDITIONS.items()
                if name in proof
            ]
        if proof.get("checkpoint"):
            lines.append(("  to go on", f"verify with resume=true; it reads {proof['checkpoint']}"))
    if statistics := result["statistics"]:
        parts = [
            f"{statistics[name]['share_at_most']:.2g} {where}"
            for name, where in (("inside", "inside S"), ("boundary", "on its boundary"))
        ]
        confidence = f"{100 * statistics['confidence']:g}% confidence"
        lines.append(
            ("violating share", f"at most {' and '.join(parts)} (along random rays, {confidence})")
        )
    if training := result.get("training"):
        effort = f"{training['steps']} steps in {training['seconds']:.1f} s"
        lines.append(("training", f"{effort}; {training['ending']}"))
        processes = f", {training['ranks']} processes" * (training["ranks"] > 1)
        lines.append(("device", training.get("device_name", training["device"]) + processes))
    if advice := result.get("diagnosis") or result.get("why_small"):
        lines.append(("what to try", advice))
    return lines


def _named(states: list[str], values: list[float]) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in zip(states, values, strict=True))


def _shield_lines(
    shield: dict[str, Any], size: dict[str, Any], states: list[str]
) -> list[tuple[str, str]]:
    loop, initial = shield["loop"], shield["share_of_initial"]
    delay = " to ".join(dict.fromkeys(f"{each:g}" for each in loop["delay"]))
    error = ", ".join(f"{name} {most:g}" for name, most in loop["error"].items()) or "none"
    dropouts = f"; dropouts {loop['dropouts']}" if "dropouts" in loop else ""
    of_initial = "" if initial is None else f", {100 * initial:.3g}% of C"
    lines = [
        ("loop", f"dt {loop['dt']:g}; delay {delay}; error {error}{dropouts}"),
        ("shield's room", f"a first call is ok on {_shares(shield)[2:]}{of_initial}"),
    ]
    if tubes := shield.get("tubes"):
        end = (
            f"an orbit of {tubes['lap_calls']} calls"
            if tubes["end"] == "orbit"
            else f"a {tubes['end']}"
        )
        usual = f"{tubes['median_calls']} calls as a rule, and " * bool(tubes["median_calls"])
        lines.append(("tubes", f"they reach {end} in {usual}at most {tubes['most_calls']}"))
    if gaps := shield.get("stand_off"):
        near = ", ".join(f"{gap:.2g} along {name}" for name, gap in gaps.items())
        lines.append(("near a wall", f"at rest, a first call is ok from this far: {near}"))
    if reaches := shield.get("hover"):
        within = ", ".join(f"{name} ±{reach:.2g}" for name, reach in reaches.items())
        lines.append(("hover", f"under the worst errors, the shield can hold it within {within}"))
    if body := shield.get("body"):
        lines += _body_lines(body)
    lines.append(("if not ok", _if_not_ok(shield)))
    if share := shield.get("share_with_tubes"):
        how = "slower, but among obstacles too: Shield(cbf, tubes=True)"
        lines.append(("room with tubes", f"{100 * share:.3g}% of X; {how}"))
    if cause := shield.get("why_no_tubes"):
        lines.append(("no tubes", f"{cause}, so this shield takes no obstacles"))
    if size and (share := shield.get("share_of_savable")) is not None:
        by_loop = max(0.0, size["share_of_savable"] - share)
        whole = _SAVABLE[shield["savable_by"]]
        cost = f"{100 * by_loop:.2g}% of {whole} lies in S but too near its edge"
        lines.append(
            ("the loop's cost", f"{cost}; {100 * (1 - share - by_loop):.2g}% lies outside S")
        )
    if state := shield["refused_initial"]:
        lines.append(("not ok at first", f"({_named(states, state)}) of C, and the like"))
    return lines


def _body_lines(body: dict[str, Any]) -> list[tuple[str, str]]:
    text = f"{body['parts']} convex shape{'s' * (body['parts'] > 1)}"
    if body["most_added_to"]:
        text += (
            f", which add at most {body['most_added']:.2g} to a mesh, at {body['most_added_to']}"
        )
    text += f"; {body['pairs']} pairs of links must not touch" * bool(body["pairs"])
    gaps = ", ".join(
        f"{gap:.2g} in the {frame}'s frame" for frame, gap in body["stand_off"].items() if gap
    )
    near = ("near a thing", f"at rest, a first call is ok from this far: {gaps}")
    return [("body", text), *[near] * bool(gaps)]


def _if_not_ok(shield: dict[str, Any]) -> str:
    tubes, away = shield.get("tubes"), "; a nominal control that leads away from the danger passes"
    if not tubes:
        blind = "stops" if shield.get("can_stop") else "acts on a prediction, while it has one"
        return f"the backup heads back for S; with no measurement it {blind}"
    if tubes.get("brakes"):
        return f"the robot stops and stays, also with no measurement{away}"
    steady = {"stop": "a stop", "rest": "a rest", "orbit": "an orbit"}[tubes["end"]]
    blind = "with no measurement by dead reckoning"
    return f"the robot heads for {steady}, as clear of the obstacles as it can, and {blind}{away}"


def _breach(breach: dict[str, Any], states: list[str]) -> str:
    case = (
        f"a sensor error of ({_named(states, breach['error'])}) and a delay of {breach['delay']:g}"
    )
    if breach["is_shown"]:
        return f"from ({_named(states, breach['state'])}), with {case}, the state leaves S there"
    return f"by the bound on the predicted state; of plain runs, that with {case} comes nearest"


def _progress(part: dict[str, Any], states: list[str]) -> str:
    if part["proved"]:
        return "proved"
    if not part["open_region"]:
        return "not attempted"
    spans = [
        f"{name} {low:.3g}..{high:.3g}"
        for name, (low, high) in zip(states, part["open_region"], strict=True)
    ]
    where = ", ".join(spans[:4]) + (", ..." if len(spans) > 4 else "")
    share = min(100 * part["share_proved"], 99.99)
    return f"{share:.4g}% of the volume proved; open boxes span {where}"


def as_text(lines: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)
