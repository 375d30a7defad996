"""`worldviews theory`."""

from worldviews.cli import common


def command(
    model: common.ModelArgument, settings: common.SetOption = None, as_json: common.JsonOption = False
) -> None:
    """Print a model's exact long-run values, or the reasons why no formula applies."""
    from worldviews.theory import load_warnings, theory

    opened = common.open_model(model, settings)
    for warning in load_warnings(opened):
        common.warn(warning)
    result = theory(opened)
    if as_json:
        common.show_json(result.to_dict())
    else:
        common.show(result.tables())
