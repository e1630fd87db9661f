"""Show every command's help, and have a missing argument or option refused, in the installed package."""

from typer.testing import CliRunner

from atlas.cli.main import COMMANDS, app


def run(*words: str, status: int) -> None:
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == status and "Usage" in result.output, (words, result.output)


run("--help", status=0)
for command in COMMANDS:
    run(command, "--help", status=0)
run("verify", status=2)
run("build", "cohort.tsv", status=2)
run("build", "cohort.tsv", "--out=atlas", "--device=none", status=2)
print(f"All {len(COMMANDS)} commands show their help.")
