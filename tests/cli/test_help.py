from typer.testing import CliRunner

from distmark.cli import GROUPS, app


def test_help_shows_every_command_in_its_group_with_its_whole_description():
    shown = " ".join(CliRunner().invoke(app, ["--help"]).output.split())
    listed = [command for group in GROUPS.values() for command in group]
    assert listed == [command.callback for command in app.registered_commands if not command.hidden]
    for title, group in GROUPS.items():
        lines = (f"{c.__name__} {' '.join(c.__doc__.splitlines()[0].split())}" for c in group)
        assert all(line in shown.split(f"{title}:")[1] for line in lines)
