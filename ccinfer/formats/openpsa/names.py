"""What a name refers to, in the container where it is used."""

from typing import NamedTuple

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.files import name_of
from ccinfer.formats.source import shown

PARAMETER = "parameter"
MAX_NAME = 1000  # characters, with the containers' names


class Scope(NamedTuple):
    """The fault trees and components that an element is inside."""

    path: str = ""
    """The names of the containers, each with a dot after it."""
    is_private: bool = False

    def inside(self, container: Element) -> "Scope":
        return Scope(f"{self.full_name(container)}.", self.hides(container))

    def full_name(self, element: Element) -> str:
        name = name_of(element)
        if len(self.path) + len(name) > MAX_NAME:
            raise element.error(
                f"{shown(name)} with its path is over {MAX_NAME:,} characters long."
            )
        return self.path + name

    def hides(self, element: Element) -> bool:
        """Tell whether `element` is private, by its role or else by its container's."""
        role = element.attributes.get("role", "").lower()
        if role not in ("", "private", "public"):
            raise element.error(f"a role is public or private, not {shown(role)}.")
        return role == "private" if role else self.is_private


class Definition(NamedTuple):
    name: str
    """A private one has its path, such as `tree.pump`."""
    kind: str
    element: Element
    scope: Scope


class Names:
    """The definitions of events, or of parameters. Of two with one name, the last counts."""

    def __init__(self) -> None:
        self.definitions: dict[str, Definition] = {}
        self._public: dict[str, str] = {}
        """The name of each public definition, by its full path."""

    def define(self, element: Element, kind: str, scope: Scope, role: Element | None = None) -> str:
        """Register a definition, and return the name that it goes by.

        `role` is the element that says whether it is private, if that is another.
        """
        name = scope.full_name(element)
        if not scope.hides(role or element):
            self._public[name] = name_of(element)
            name = name_of(element)
        if name in self.definitions:
            message = f"{shown(name)} is defined again. As the format says, the last one counts."
            element.source.warn(element.place, message)
        self.definitions[name] = Definition(name, kind, element, scope)
        return name

    def look_up(self, reference: Element, scope: Scope, kind: str = "") -> Definition:
        """Look in the same container, then for a public name or a full path, and then outward."""
        name = name_of(reference)
        outer_containers = scope.path.split(".")[:-2]
        outer = (
            ".".join([*outer_containers[:depth], name])
            for depth in range(len(outer_containers), 0, -1)
        )
        wrong_kind = None
        for path in (scope.path + name, name, *outer):
            for known in (path, self._public.get(path, "")):
                definition = self.definitions.get(known)
                if definition:
                    if kind in ("", definition.kind):
                        return definition
                    wrong_kind = wrong_kind or definition
        if wrong_kind:
            raise reference.error(f"{shown(name)} is used as a {kind}, but is a {wrong_kind.kind}.")
        raise reference.error(
            f"{shown(name)} is not defined. If it is in another file, pass a list of all the files."
        )
