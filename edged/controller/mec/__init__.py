"""ETSI GS MEC 016 V2.2.1, the interface through which a device finds where to call a lambda."""
