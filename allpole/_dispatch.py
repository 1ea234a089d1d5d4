"""Temporary."""


def is_transforming() -> bool:
    from allpole_backends.torch._modes import transforming

    return transforming()
