"""The validated `Panel`, and the steps that prepare one."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["rules"])[0]  # for `hetinc.rules`
