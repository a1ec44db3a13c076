"""Write the dashboards in `dashboards/`. Run it with `make dashboards`.

They use the first dashboard schema, which older versions of Grafana read too.
"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
FLEET = 'filter=~"$filter"'
DEVICE = 'filter=~"$filter", device=~"$device"'
FAULTY = 'condition!~"ok|learning"'
DEVICE_LINK = (
    "/d/kalmq-device?var-filter=${__data.fields.filter:percentencode}"
    "&var-device=${__data.fields.device:percentencode}&${datasource:queryparam}&${__url_time_range}"
)


def rate(metric: str, by: str, labels: str = FLEET) -> str:
    return f"sum by ({by}) (rate({metric}{{{labels}}}[$__rate_interval]))"


def quantiles(metric: str, by: str = "", labels: str = FLEET) -> dict[str, str]:
    names = by.split()
    buckets = rate(f"{metric}_bucket", ", ".join(["le", *names]), labels)
    prefix = "".join(f"{{{{{name}}}}} " for name in names)
    return {f"{prefix}p{p}": f"histogram_quantile({p / 100}, {buckets})" for p in (50, 99)}


def chi_square_band(samples: str, legend: str) -> dict[str, str]:
    """Where 95% of the means of n χ²(1) values lie, by the Wilson–Hilferty approximation."""
    variance = f"2 / (9 * ({samples} >= 1))"
    return {
        f"{legend} band, {side}": f"(1 - {variance} {sign} 1.96 * sqrt({variance})) ^ 3"
        for side, sign in (("low", "-"), ("high", "+"))
    }


def graph(
    title: str, description: str, queries: dict[str, str], unit: str = "none", *, log: bool = False
) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).description(description).datasource(SOURCE).unit(unit)
    panel.legend(
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(options.LegendDisplayMode.LIST)
        .placement(options.LegendPlacement.BOTTOM)
    )
    for index, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().expr(expression).legend_format(legend)
        panel.with_target(query.ref_id(chr(ord("A") + index)))
    if log:
        panel.scale_distribution(common.ScaleDistributionConfig().type(options.ScaleDistribution.LOG).log(10))
    if any("band" in legend for legend in queries):
        dashes = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [6, 6]})
        grey = model.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": "gray"})
        panel.override_by_regexp("/.* band, (low|high)/", [dashes, grey])
    return panel.span(12).height(8)


def number(
    title: str, expression: str, unit: str = "none", colours: tuple[str, ...] = ("text",)
) -> stat.Panel:
    """One figure, in the first colour below 1 and in the second from there."""
    steps = [model.Threshold(value=level or None, color=colour) for level, colour in enumerate(colours)]
    return (
        stat.Panel()
        .title(title)
        .datasource(SOURCE)
        .unit(unit)
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .with_target(prometheus.Dataquery().expr(expression).instant().ref_id("A"))
        .span(6)
        .height(4)
    )


def listing(title: str, description: str, expression: str, value: str | None) -> table.Panel:
    """A row per series. `value` names the column of its value, or is None to hide that."""
    columns = {
        "excludeByName": {"Time": True, "Value": value is None},
        "renameByName": {"Value": value or ""},
    }
    query = prometheus.Dataquery().expr(expression).instant().format(PromQueryFormat.TABLE)
    return (
        table.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .with_target(query.ref_id("A"))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=columns))
        .span(12)
        .height(8)
    )


def choice(name: str, series: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .datasource(SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        # Grafana escapes a value for `=~` only where several can be chosen.
        .multi(True)
    )


def board(title: str, uid: str) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("kalmq").type(model.DashboardLinkType.DASHBOARDS).tags(["kalmq"])
    return (
        dashboard.Dashboard(title)
        .uid(uid)
        .tags(["kalmq"])
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    )


def fleet() -> dashboard.Dashboard:
    sensor, legend = "filter, sensor", "{{filter}} {{sensor}}"
    samples = f"sum by ({sensor}) (increase(kalmq_nis_count{{{FLEET}}}[$__rate_interval]))"
    links = [model.DynamicConfigValue("links", [{"title": "Open", "url": DEVICE_LINK}])]
    faults = listing(
        "Faults",
        "Sensors that are unwell, on up to `metrics.devices` devices. The live page gives the evidence.",
        f"max by (filter, device, sensor, condition) (kalmq_device_condition{{{FLEET}, {FAULTY}}})",
        None,
    ).override_by_name("device", links)
    worst = listing(
        "Worst fits",
        "From a score of 1 on, the model does not fit. That is usual for real sensors, and no fault.",
        f"sort_desc(topk(20, max by (filter, device) (kalmq_device_health_score{{{FLEET}}})))",
        "score",
    ).override_by_name("device", links)
    panels = [
        number("Ready", "min(kalmq_ready)", "bool_yes_no", ("red", "green")),
        number("Devices", f"sum(kalmq_devices{{{FLEET}}})"),
        number("Readings per second", f"sum({rate('kalmq_messages_total', 'filter')})", "short"),
        number(
            "Sensors with a fault", f"sum(kalmq_conditions{{{FLEET}, {FAULTY}}})", colours=("green", "orange")
        ),
        faults,
        graph(
            "Conditions",
            "Sensors of all devices that are unwell, and those that have missed three readings.",
            {
                "{{condition}}": f"sum by (condition) (kalmq_conditions{{{FLEET}, {FAULTY}}})",
                "overdue": f"sum(kalmq_sensors_overdue{{{FLEET}}})",
            },
        ),
        graph(
            "Zones",
            "Devices that are inside each zone.",
            {"{{filter}} {{zone}}": f"sum by (filter, zone) (kalmq_zone_devices{{{FLEET}}})"},
        ),
        graph(
            "Entering and leaving",
            "Events of zones. A rate that is far above what really happens asks for more `certainty`.",
            {"{{zone}} {{event}}": rate("kalmq_zone_events_total", "zone, event")},
            "cps",
        ),
        graph(
            "NIS",
            "Mean per degree of freedom, gated readings included. Above the band, the filter is too sure "
            "of itself or meets outliers; below it, the noise values are too large.",
            {legend: f"{rate('kalmq_nis_sum', sensor)} / {rate('kalmq_nis_count', sensor)}"}
            | chi_square_band(samples, legend),
            log=True,
        ),
        graph(
            "Share of sensors that are not white",
            "Ljung–Box p below 0.05. About 5% is chance; more says that the model misses something.",
            {
                legend: f"sum by ({sensor}) (kalmq_sensors_nonwhite{{{FLEET}}})"
                f" / sum by ({sensor}) (kalmq_sensors_tested{{{FLEET}}})"
            },
            "percentunit",
        ),
        worst,
        graph(
            "Verdicts",
            "Sensors of all devices, by how the model fits them.",
            {"{{verdict}}": f"sum by (verdict) (kalmq_sensors{{{FLEET}}})"},
        ),
        graph(
            "Readings by outcome",
            "As judged on arrival.",
            {"{{outcome}}": rate("kalmq_messages_total", "outcome")},
            "cps",
        ),
        graph(
            "Delay",
            "From a reading's stamp to its arrival. Keep `lateness` above it.",
            quantiles("kalmq_delay_seconds", "filter sensor"),
            "s",
        ),
        graph(
            "Latency",
            "From reading a message off the socket to sending its estimate, and the store's part of that.",
            quantiles("kalmq_latency_seconds", labels="")
            | {
                f"commit {name}": query
                for name, query in quantiles("kalmq_commit_seconds", labels="").items()
            },
            "s",
        ),
        graph(
            "Rewind depth",
            "Readings filtered again because a late one came.",
            quantiles("kalmq_rewind_depth", "filter"),
        ),
        graph(
            "Load",
            "The share of time that the loop works. Near 100%, a backlog grows in the broker.",
            {"{{instance}}": rate("kalmq_loop_hold_seconds_sum", "instance", "")},
            "percentunit",
        ),
        graph(
            "Queues",
            "A queue that stays long means overload.",
            {"{{queue}}": "sum by (queue) (kalmq_queue_messages)"},
        ),
        graph(
            "Memory and store",
            "Both level off once the number of devices does.",
            {
                "memory": "sum(process_resident_memory_bytes and on (job, instance) kalmq_ready)",
                "store": "sum(kalmq_store_bytes)",
            },
            "bytes",
        ),
    ]
    result = board("kalmq: fleet", "kalmq-fleet")
    result.with_variable(choice("filter", "kalmq_devices", "filter").include_all(True))
    for panel in panels:
        result.with_panel(panel)
    return result


def device() -> dashboard.Dashboard:
    legend = "{{device}} {{sensor}}"
    state, std = (f'kalmq_device_{kind}{{{DEVICE}, state=~"$state"}}' for kind in ("state", "std"))
    panels = [
        listing(
            "Conditions",
            "Whether each sensor is well. The live page gives the evidence and a remedy.",
            f"max by (device, sensor, condition) (kalmq_device_condition{{{DEVICE}}})",
            None,
        ),
        number(
            "Since the last reading",
            f"time() - max(kalmq_device_last_reading_timestamp_seconds{{{DEVICE}}})",
            "s",
        ).height(8),
        number("Misfit score", f"max(kalmq_device_health_score{{{DEVICE}}})").decimals(2).height(8),
        listing(
            "Verdicts",
            "Whether the model fits each sensor. The live page gives the setting to change.",
            f"max by (device, sensor, verdict) (kalmq_device_verdict{{{DEVICE}}})",
            None,
        ),
        graph(
            "NIS",
            "Mean per degree of freedom over the sensor's window. 1 is ideal.",
            {legend: f"kalmq_device_nis_mean{{{DEVICE}}}"}
            | chi_square_band(f"kalmq_device_nis_samples{{{DEVICE}}}", legend),
            log=True,
        ),
        graph(
            "Whiteness",
            "The Ljung–Box p-value. One that stays below 0.01 says that the model misses something.",
            {legend: f"clamp_min(kalmq_device_whiteness_pvalue{{{DEVICE}}}, 1e-6)"},
            log=True,
        ),
        graph(
            "Fused value",
            "With two standard deviations on either side. Needs `metrics: {values: true}`.",
            {
                "{{device}} {{state}}": state,
                "{{device}} {{state}} band, low": f"{state} - 2 * {std}",
                "{{device}} {{state}} band, high": f"{state} + 2 * {std}",
            },
        ),
        graph("Uncertainty", "One standard deviation.", {"{{device}} {{state}}": std}),
        graph(
            "Zones",
            "Whether it is inside, and how probable that is. Needs `metrics: {values: true}`.",
            {
                "{{device}} {{zone}}": f"kalmq_device_zone_inside{{{DEVICE}}}",
                "{{device}} {{zone}} probability": f"kalmq_device_zone_probability{{{DEVICE}}}",
            },
            "percentunit",
        ),
        graph(
            "Time left",
            "Until it is expected to enter a zone that it is approaching.",
            {"{{device}} {{zone}}": f"kalmq_device_zone_eta_seconds{{{DEVICE}}}"},
            "s",
        ),
    ]
    result = board("kalmq: device", "kalmq-device")
    result.description("Only the least healthy devices have series, up to `metrics.devices`.")
    result.with_variable(choice("filter", "kalmq_devices", "filter"))
    result.with_variable(choice("device", f"kalmq_device_health_score{{{FLEET}}}", "device"))
    result.with_variable(choice("state", f"kalmq_device_state{{{DEVICE}}}", "state"))
    for panel in panels:
        result.with_panel(panel)
    return result


def dashboards() -> dict[str, str]:
    """Each file's name and text."""
    return {
        f"{make.__name__}.json": json.dumps(make().build(), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
        for make in (fleet, device)
    }


if __name__ == "__main__":
    for name, text in dashboards().items():
        (Path(__file__).parent / "dashboards" / name).write_text(text, encoding="utf-8")
