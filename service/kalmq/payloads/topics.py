"""Topic patterns with named levels, subscriptions that cover them, and topics to publish on."""

import re
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

_PLACEHOLDER = re.compile(r"\{([A-Za-z_]\w*)(#?)\}", re.ASCII)
# What would end a level or make a wildcard, and what MQTT lets a broker disconnect a client for.
_NONCHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_FORBIDDEN = f"\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}"
_UNSAFE = re.compile(rf"^\$|[/+#%{_FORBIDDEN}]")
_NEVER_VALID = re.compile(f"[{_FORBIDDEN}]")


class TopicPattern:
    """An MQTT topic filter in which `{name}` captures within a level and `{name#}` across levels."""

    def __init__(self, text: str) -> None:
        """Raises ValueError with a remedy."""
        self.text = text
        self.levels = text.split("/")
        self.names = [name for name, _ in _PLACEHOLDER.findall(text)]
        self._check()
        self.subscription = _subscription(self.levels)
        self._regex = re.compile(_regex(self.levels), re.DOTALL)

    def match(self, topic: str) -> dict[str, str] | None:
        """The named levels of a topic that matches."""
        found = self._regex.fullmatch(topic)
        return None if found is None else found.groupdict()

    def fill(self, values: Mapping[str, str], wildcard: str = "any") -> str:
        """A topic that matches, with the given text in the named levels."""
        levels = (wildcard if level in ("+", "#") else level for level in self.levels)
        return _PLACEHOLDER.sub(lambda found: values.get(found[1], wildcard), "/".join(levels))

    def _check(self) -> None:
        if not self.text or _NEVER_VALID.search(self.text):
            raise ValueError("a topic cannot be empty or hold control characters")
        if self.text.startswith("$share/"):
            raise ValueError("a shared subscription would split a device's readings. Remove $share/GROUP/")
        if self.text.startswith("$") and "{" in self.levels[0]:
            raise ValueError("brokers match no wildcard to a first level that starts with $. Write it out")
        if len(set(self.names)) < len(self.names):
            raise ValueError("a name is used twice. Give each level its own")
        if sum(level == "#" or "#}" in level for level in self.levels) > 1:
            raise ValueError("only one part of a topic can span levels. Use + or {name} for the others")
        for index, level in enumerate(self.levels):
            rest = _PLACEHOLDER.sub("", level)
            if "{" in rest or "}" in rest:
                raise ValueError(f'"{level}" is not a named level. Write it like {{device}} or {{device#}}')
            if len(_PLACEHOLDER.findall(level)) > 1:
                raise ValueError(f'"{level}" has two names. A level can have one')
            if "#}" in level and rest:
                raise ValueError(f'"{level}" spans levels, so it must stand alone between slashes')
            if "+" in rest and level != "+":
                raise ValueError(f'"+" must be a whole level. For part of one, write {{name}} in "{level}"')
            if "#" in rest and (level != "#" or index < len(self.levels) - 1):
                raise ValueError('"#" must be the whole last level. To span levels elsewhere, write {name#}')


def _regex(levels: Sequence[str]) -> str:
    # A filter that starts with a wildcard does not match the broker's own $ topics.
    pattern = r"(?!\$)" if levels[0][:1] in ("+", "#", "{") else ""
    for index, level in enumerate(levels):
        slash = "/" if index else ""
        found = _PLACEHOLDER.search(level)
        if level == "#":
            pattern += f"(?:{slash}.*)?"
        elif level == "+":
            pattern += f"{slash}[^/]*"
        elif found:
            capture = f"(?P<{found[1]}>{'.+' if found[2] else '[^/]+'})"
            pattern += slash + re.escape(level[: found.start()]) + capture + re.escape(level[found.end() :])
        else:
            pattern += slash + re.escape(level)
    return pattern


def _subscription(levels: Sequence[str]) -> str:
    plain: list[str] = []
    for level in levels:
        if "#" in level:
            return "/".join([*plain, "#"])
        plain.append("+" if "{" in level else level)
    return "/".join(plain)


def _overlap(first: Sequence[str], second: Sequence[str]) -> bool:
    if first[0] != second[0] and "$" in (first[0][:1], second[0][:1]):
        return False
    for one, other in zip(first, second, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    shorter, longer = sorted((first, second), key=len)
    return len(shorter) == len(longer) or longer[len(shorter)] == "#"


def _cover(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """The narrowest filter that matches all that two overlapping ones do."""
    levels: list[str] = []
    for one, other in zip(first, second, strict=False):
        if "#" in (one, other):
            return [*levels, "#"]
        levels.append(one if one == other else "+")
    return levels if len(first) == len(second) else [*levels, "#"]


def disjoint_subscriptions(filters: Iterable[str]) -> list[str]:
    """Filters that cover the given ones and share no topic, since brokers may send a copy for each."""
    kept: list[list[str]] = []
    for text in sorted(set(filters)):
        levels = text.split("/")
        while other := next((other for other in kept if _overlap(levels, other)), None):
            kept.remove(other)
            levels = _cover(levels, other)
        kept.append(levels)
    return sorted("/".join(levels) for levels in kept)


def star_hint(topic: str) -> str | None:
    if "*" not in topic:
        return None
    meant = "/".join("#" if level == "**" else "+" if "*" in level else level for level in topic.split("/"))
    return (
        f'in MQTT * is no wildcard, so "{topic}" only matches a topic with a * in it. Did you mean "{meant}"?'
    )


def escape_level(text: str) -> str:
    """Text that stays inside one level of a topic. `urllib.parse.unquote` gives it back."""
    return _UNSAFE.sub(lambda found: quote(found[0], safe="", errors="surrogatepass"), text)


class SharedTopic(str):
    """One that several devices or events are published on. Each has its own newest message there."""

    subject: str


def shared_topic(topic: str, subject: str) -> SharedTopic:
    shared = SharedTopic(topic)
    shared.subject = subject
    return shared


def fill_topic(template: str, **values: str) -> str:
    """A topic to publish on. Placeholders that are not given stay as they are."""
    topic = _PLACEHOLDER.sub(
        lambda found: escape_level(values[found[1]]) if found[1] in values else found[0], template
    )
    return (
        shared_topic(topic, values["device"]) if "device" in values and "{device}" not in template else topic
    )


def fill_devices(template: str, devices: Sequence[str]) -> list[str]:
    """A topic for each device. One look at all the ids usually shows that none needs escaping."""
    parts, together = template.split("{device}"), "".join(devices)
    if len(parts) == 1:
        return [shared_topic(template, device) for device in devices]
    plain = "$" not in together and escape_level(together) == together and all(devices)
    return [level.join(parts) for level in (devices if plain else map(escape_level, devices))]


def check_template(template: str, names: Sequence[str]) -> None:
    """Raise ValueError unless a topic to publish on is valid and uses only the given placeholders."""
    rest = template
    for name in names:
        rest = rest.replace(f"{{{name}}}", "x")
    if "{" in rest or "}" in rest:
        known = ", ".join(f"{{{name}}}" for name in names) or "none"
        raise ValueError(f"it has an unknown placeholder. It can have: {known}")
    if not rest or "+" in rest or "#" in rest or _NEVER_VALID.search(rest):
        raise ValueError("a topic to publish on cannot be empty, or hold + or # or control characters")
