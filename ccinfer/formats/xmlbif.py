"""XMLBIF 0.3, and the earlier versions, which have other tags and another order of entries."""

from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats.declarations import Declarations, Family, Row
from ccinfer.formats.markup import Element
from ccinfer.formats.source import Source, shown
from ccinfer.support.arrays import Floats

_CHANCE_NODE_TYPES = ("nature", "chance", "discrete")
_TABLES = ("definition", "probability")


def read_xmlbif(source: Source, root: Element) -> DiscreteBayesianNetwork:
    network = root if root.tag == "network" else root.one("network")
    declared = Declarations(source)
    utilities = set()
    declared.name = next((name.text for name in network.all("name")), "")
    _check_tags(source, network, "name", "property", "variable", *_TABLES)
    for variable in network.all("variable"):
        name = variable.one("name").text
        kinds = [variable.attributes.get("type", "nature"), *variable.words("type")]
        other_kinds = (kind.lower() for kind in kinds if kind.lower() not in _CHANCE_NODE_TYPES)
        kind = next(other_kinds, None)
        if kind == "utility":
            declared.skip_utility(variable.place, name)
            utilities.add(name)
        elif kind is not None:
            raise source.unsupported(variable.place, name, f"of the type {shown(kind)}")
        else:
            _add_node(declared, variable, name)
    for definition in network.all(*_TABLES):
        child = definition.one("for").text
        if child not in utilities:
            _check_tags(source, definition, "for", "given", "table", "entry", "default", "property")
            parents = [given.text for given in definition.all("given") if given.text]
            family = declared.family(definition.place, child, parents)
            declared.add_table(family, _table(declared, family, definition))
    return declared.model()


def _check_tags(source: Source, element: Element, *known: str) -> None:
    for child in element.children:
        if child.tag not in known:
            raise source.error(child.place, f"XMLBIF has no <{child.tag}> in <{element.tag}>.")


def _add_node(declared: Declarations, variable: Element, name: str) -> None:
    declared.add_node(
        variable.place, name, [state.text for state in variable.all("outcome", "value")]
    )
    notes = [note.text for note in variable.all("property")]
    pairs = (note.partition("=") for note in notes if "=" in note)
    declared.properties[name] = {key.strip(): value.strip() for key, _, value in pairs}
    if variable.words("obs") or any(note.startswith("observed ") for note in notes):
        declared.skip_finding(variable.place, name)


def _table(declared: Declarations, family: Family, definition: Element) -> Floats:
    """Read a flat table, whose order depends on the version's tag, or else labelled rows."""

    def numbers(element: Element) -> list[str]:
        return element.one("table").text.replace(",", " ").split()

    if not definition.all("entry", "default"):
        if definition.tag == "definition":
            return family.child_fastest(numbers(definition))
        return declared.child_slowest(family, numbers(definition))
    if definition.all("table"):
        raise family.error("is given both as a whole and in rows.")
    rows = [Row(default.place, None, numbers(default)) for default in definition.all("default")]
    for entry in definition.all("entry"):
        values = entry.all("value")
        if len(values) != len(family.parents):
            raise family.error("needs a <value> for each parent.", entry.place)
        pairs = zip(family.parents, values, strict=True)
        states = [declared.state(entry.place, parent, value.text) for parent, value in pairs]
        rows.append(Row(entry.place, states, numbers(entry)))
    return declared.from_rows(family, rows)
