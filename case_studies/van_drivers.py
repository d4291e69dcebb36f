"""`make demo`: fit the van-driver deaths three ways, compare by WAIC, forecast a year, and plot."""

from pathlib import Path

import pandas as pd

import bayes_gest as bg


def main(output: Path = Path("output")) -> None:
    vans = bg.datasets.load("seatbelts")
    models = {
        "seasonal": bg.GEST("van_killed ~ rw() + seasonal(12) + law", vans, family="poisson"),
        "waves": bg.GEST("van_killed ~ rw() + fourier(12, 2) + law", vans, family="poisson"),
        "negbin": bg.GEST("van_killed ~ rw() + law", vans, family="negative_binomial"),
    }
    fits = {}
    for name, model in models.items():
        print(f"\n{name}: {model}\n")
        fits[name] = model.fit(random_seed=1)
        print(fits[name].summary().round(3).to_string())

    table: pd.DataFrame = bg.compare(fits)
    print(f"\nWAIC, best first\n{table.round(2).to_string()}")
    best, future = fits[table.index[0]], {"law": [1] * 12}
    print(
        f"\nThe next year\n{best.forecast_table(12, future, random_seed=1).to_string(index=False)}"
    )

    output.mkdir(exist_ok=True)
    best.plot().savefig(output / "van_drivers.png")
    best.plot("forecast", data=future, random_seed=1).savefig(output / "van_drivers_forecast.png")
    print(f"\nThe plots are in {output}/")


if __name__ == "__main__":
    main()
