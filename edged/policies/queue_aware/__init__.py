"""The default policy: the earliest expected answer, counting the calls that are in the way.

`costs` learns what a call needs, `link` how long it travels, `others` what other dispatchers have
put in its way, and `endpoint_model` adds these up. `update` feeds them from each answer,
`exploration` keeps them current, and `holding` delays a choice that is too uncertain.
docs/policies.rst gives the reasons, and tools/ablation.py shows what the constants are worth.
"""
