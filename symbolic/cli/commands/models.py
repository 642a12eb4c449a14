import symobs


def command() -> None:
    """List the model library."""
    names = symobs.library()
    for name in names:
        print(f"{name:<{max(map(len, names))}}  {symobs.load(name).description}")
