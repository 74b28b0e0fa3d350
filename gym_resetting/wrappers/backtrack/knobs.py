import json
import os
import types

K = types.SimpleNamespace(
    **{
        **dict(
            view=1.0,
            facet=1.0,
            effect=0.6,
            progress=1.0,
            depth=0.0,
            lr=0.2,
            plr=0.1,
            epochs=3,
            opt=1.0,
            off=0.0,
            patience=2000,
            first=500,
            keep=20,gr=0,swap=0.02,
            grow=1.15,
            shrink=0.93,
            slack=2.0,
            extra=10,
            trial=3.0,
            ratio=0.0,
            cap=1e9,
            d0=0.0,
            hold=10,
            roll=20,
            bins=12,
            power=4.0,
            jump=0.0,
            spread=0.0,
            notrial=0,
        ),
        **json.loads(os.environ.get("K", "{}")),
    }
)
