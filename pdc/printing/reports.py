"""The probe's and the concentrator's reports as tables."""

from collections.abc import Iterator

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from protocol.c37118.slots import describe_rate
from protocol.formats.reports import Report, facts_table, rows_table, text_cell
from protocol.text import describe_seconds, number, plural
from protocol.transport.address import describe_ids

_MOST_TROUBLES = 10  # of one cause, that get a line each
_NOTED = (
    "duplicate",
    "off_grid",
    "implausible",
    "truncated",
    "no_config",
    "wrong_size",
    "out_of_range",
)


def _count(count: int) -> Text:
    return text_cell(f"{count:,}", "yellow" if count else "dim")


def probe_tables(report: Report) -> Iterator[RenderableType]:
    verdict = ("sends data", "bold green") if report["ok"] else ("failed", "bold red")
    yield Text.assemble(text_cell(report["url"], "bold"), " ", verdict, "\n")
    if config := report["config"]:
        rate = describe_rate(config["rate"])
        facts = {
            "Stream": f"IDCODE {config['stream']}, {rate}, TIME_BASE {config['time_base']}, from {config['frame']}"
        }
        if report["header"]:
            facts["Header"] = report["header"][:300]
        if report["ok"]:
            delay = {name: describe_seconds(seconds) for name, seconds in report["delay"].items()}
            facts |= {
                "Received": (
                    f"{plural(report['received'], 'frame')}, at {number(report['actual_rate'], '.2f')} frames/s"
                ),
                "Loss": (
                    f"{report['missing']:,} missing, {report['duplicate']:,} repeated, "
                    f"{report['bad_crc']:,} with a bad CRC"
                ),
                "Delay": f"median {delay['p50']}, 99th percentile {delay['p99']}, most {delay['max']}",
                "Clock offset": (
                    f"{describe_seconds(report['clock_offset'])} from this machine's, the least delay included"
                ),
                "Time quality": report["time_quality"],
                "Latest frame": report["latest"]["time"],
            }
        yield facts_table(dict(facts))
        latest = report["latest"]["pmus"] if report["ok"] else []
        for position, pmu in enumerate(config["pmus"]):
            yield from _probed_pmu(pmu, latest[position] if len(latest) == len(config["pmus"]) else None)
        yield Text()
    for finding in report["findings"]:
        yield text_cell(f"! {finding}", "yellow" if report["ok"] else "red")
    if not report["findings"]:
        yield Text("Nothing looks wrong.", "green")


def _probed_pmu(pmu: Report, values: Report | None) -> Iterator[RenderableType]:
    yield Text.assemble(
        "\n", text_cell(f"PMU {pmu['id']}  {pmu['station']}", "bold"), f"  {pmu['nominal']} Hz; {pmu['format']}"
    )
    if values is None:
        yield text_cell(", ".join(channel["name"] for channel in pmu["phasors"] + pmu["analogs"]))
        return
    rows = [["STAT", f"0x{values['stat']:04X}", values["status"]]]
    rows.append(["Frequency", f"{number(values['frequency'], '.4f')} Hz", f"{number(values['rocof'], '+.3f')} Hz/s"])
    for channel, phasor in zip(pmu["phasors"], values["phasors"], strict=False):
        rows.append(
            [
                phasor["name"],
                f"{number(phasor['magnitude'], ',.2f')} {channel['unit']}",
                f"{number(phasor['angle'], '+.2f')}°",
            ]
        )
    rows += [[analog["name"], number(analog["value"], ".6g"), ""] for analog in values["analogs"]]
    rows += [
        [f"Digital {i}", "-" if word is None else f"0x{word:04X}", ""] for i, word in enumerate(values["digitals"], 1)
    ]
    grid = Table.grid(padding=(0, 2))
    for justify in ("left", "right", "left"):
        grid.add_column(justify=justify)
    for name, value, remark in rows:
        grid.add_row(text_cell(f"  {name}"), text_cell(value), text_cell(remark))
    yield grid


def status_tables(report: Report) -> Iterator[RenderableType]:
    sources = report["sources"]
    streaming = sum(source["state"] == "streaming" for source in sources)
    reference = "this machine's clock" if report["time_reference"] == "host" else report["time_reference"]
    summary = (
        f"{streaming:,} of {plural(len(sources), 'source')} streaming; up for {describe_seconds(report['uptime'])}; "
        f"time from {reference}"
    )
    yield text_cell(summary, "bold")
    yield Text()
    headings = ["ID", "Station", "State", "Received", "Missing", "Late", "Bad CRC", "p99 delay", "Clock"]
    yield rows_table(headings, list(map(_source_row, sources)), {"Station", "State"})
    notes = [(source["url"], _notes(source)) for source in sources] + [
        (port["url"], _port_notes(port)) for port in report["ports"]
    ]
    troubles = report.get("troubles", [])  # A PDC of an earlier release gives none.
    named = {each["url"] for each in troubles if each["cause"] == "flat"}
    if flat := sorted({source["id"] for source in sources if source["flat_lined"] and source["url"] not in named}):
        cause = "a stuck input, or a virtual PMU with no noise"
        notes.append((f"IDCODE {describe_ids(flat)}", [f"flat lined, which is {cause}"]))
    notes += [(output["url"], output.get("problems", [])) for output in report["outputs"]]
    notes += [("the settings", [problem]) for problem in report.get("problems", [])]
    notes += [(worker["name"], _worker_notes(worker)) for worker in report["workers"]]
    yield Text()
    headings = ["Output", "PMUs", "Rate", "Wait", "Clients", "Sent", "Incomplete", "Cut off"]
    yield rows_table(headings, list(map(_output_row, report["outputs"])), {"Output"})
    yield Text()
    yield from _trouble_lines(troubles)
    for url, words in notes:
        if words:
            yield text_cell(f"! {url}: {'; '.join(words)}", "yellow")
    if report["suggested_wait"] is not None:
        yield Text(f"Suggested wait: {report['suggested_wait']:g} s, from the spread of the recent delays.")


def _trouble_lines(troubles: list[Report]) -> Iterator[Text]:
    for cause in dict.fromkeys(each["cause"] for each in troubles):
        own = [each for each in troubles if each["cause"] == cause]
        yield from (text_cell(f"! {each['message']}", "bold red") for each in own[:_MOST_TROUBLES])
        if rest := sorted({each["id"] for each in own[_MOST_TROUBLES:]}):
            yield text_cell(f"! and likewise PMU {describe_ids(rest)}", "bold red")


def _source_row(source: Report) -> list[Text]:
    pmus, offset = source["pmus"], source["clock_offset"]
    station = (pmus[0]["station"] + (f" +{len(pmus) - 1}" if len(pmus) > 1 else "")) if pmus else "-"
    return [
        text_cell(source["id"]),
        text_cell(station),
        text_cell(source["state"].replace("_", " "), "green" if source["state"] == "streaming" else "bold red"),
        text_cell(f"{source['received']:,}"),
        *(_count(source[name]) for name in ("missing", "late", "bad_crc")),
        text_cell(describe_seconds(source["delay"]["p99"]) if source["delay"] else "-"),
        text_cell("-" if offset is None else describe_seconds(offset)),
    ]


def _notes(source: Report) -> list[str]:
    counts = [f"{source[name]:,} {name.replace('_', ' ')}" for name in (*_NOTED, "reconnections") if source[name]]
    return ([source["reason"]] if source["reason"] else []) + ([", ".join(counts)] if counts else [])


def _worker_notes(worker: Report) -> list[str]:
    unit = "event" if worker["name"].startswith("notices") else "slot"
    away = [f"away, with {plural(worker['buffered'], unit)} waiting"] if worker.get("connected") is False else []
    return away + [f"{worker[name]:,} {name}" for name in ("dropped", "restarts") if worker[name]]


def _port_notes(port: Report) -> list[str]:
    return [f"{count:,} {name.replace('_', ' ')}" for name, count in port.items() if name != "url" and count]


def _output_row(output: Report) -> list[Text]:
    streams = output["streams"]
    ids = f"/{streams[0]}" + (f"-{streams[-1]}" if len(streams) > 1 else "") if streams else ""
    wait = f"{output['wait']:g} s" if "wait" in output else "none"
    return [
        text_cell(output["url"] + ids),
        *(text_cell(output.get(name) or "-") for name in ("pmus", "rate")),
        text_cell(wait),
        text_cell(output["clients"]),
        text_cell(f"{output['sent']:,}"),
        _count(output.get("incomplete", 0)),
        _count(output["cut_off"]),
    ]
