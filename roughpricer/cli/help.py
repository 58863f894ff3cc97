"""A command's help: its flags in groups, with a placeholder for each value, then an example."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand


def _spelling(option: Any) -> str:
    names = " / ".join([*option.opts, *option.secondary_opts])
    if option.is_flag:
        return names
    return f"{names} {option.metavar or 'NUMBER'}"


def _text(parameter: Any) -> str:
    has_default = parameter.default is not None and not isinstance(parameter.default, bool)
    return f"{parameter.help} Default: {parameter.default}." if has_default else str(parameter.help)


class GroupedHelp(TyperCommand):
    """A command with plain, grouped help. Typer's own shows Python's types, and cuts long lines."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the usage, the description, each group of flags, and the example."""
        groups: dict[str, list[tuple[str, str]]] = defaultdict(list)
        parameters: list[Any] = self.params
        arguments = [p for p in parameters if p.param_type_name == "argument"]
        for parameter in parameters:
            if parameter in arguments:
                groups["Argument"].append((parameter.metavar, _text(parameter)))
            else:
                groups[parameter.rich_help_panel].append((_spelling(parameter), _text(parameter)))
        usage = [p.metavar if p.required else f"[{p.metavar}]" for p in arguments]
        formatter.write_usage(ctx.command_path, " ".join([*usage, "[FLAGS]"]))
        formatter.write_paragraph()
        formatter.write_text(self.help)
        for heading, rows in groups.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=26)
        formatter.write(f"\nExample:\n  {self.epilog}\n")
