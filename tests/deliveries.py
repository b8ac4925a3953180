"""Made-up fixes, and the ways in which they reach a ship."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-05-01")
METRES_PER_DEGREE = 111e3


def fleet(drifters=5, hours=12, lon=-40.0, lat=35.0, seed=0, noise=0.02):
    """Hourly fixes of drifters that turn with one oscillation, each with a small slip."""
    random = np.random.default_rng(seed)
    hour = np.arange(hours + 1)
    slip = random.normal(0, noise, (drifters, hours + 1, 2)) @ [1, 1j]
    moves = 3600 * (0.1 + 0.1 * np.exp(-0.5j * hour) + slip)
    places = random.uniform(0, 8e3, (drifters, 2)) @ [1, 1j]
    degrees = (places[:, None] + moves.cumsum(1)).ravel() / METRES_PER_DEGREE
    return pd.DataFrame(
        {
            "id": np.repeat([f"D{number}" for number in range(drifters)], hours + 1),
            "time": np.tile(START + pd.to_timedelta(hour, "h"), drifters),
            "lon": lon + degrees.real / np.cos(np.radians(lat)),
            "lat": lat + degrees.imag,
        }
    )


def hour_of(fixes):
    return (fixes.time - START) / pd.Timedelta(hours=1)


def shuffled_hours(fixes, seed=0):
    """Each hour's fixes in turn, with the hours of each day in a random order."""
    random = np.random.default_rng(seed)
    hour = hour_of(fixes).astype(int)
    order = sorted(hour.unique(), key=lambda each: (each // 24, random.random()))
    return [fixes[hour == each].sample(frac=1, random_state=seed) for each in order]
