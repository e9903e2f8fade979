"""What low-rank noise saves on a wide network, and whether it learns as full noise does."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxes
from bench._clock import now
from bench._timing import in_fresh_process, race, show

KEY = jax.random.key(0)
WIDTH, POPSIZE, SIGMA = 512, 256, 0.01


def mlp(key: Any, sizes: list[int]) -> list[dict[str, Any]]:
    return [
        {"w": jax.random.normal(k, (a, b)) / a**0.5, "b": jnp.zeros(b)}
        for k, (a, b) in zip(jax.random.split(key, len(sizes) - 1), itertools.pairwise(sizes))
    ]


def forward(params: Any, x: Any) -> Any:
    for layer in params[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def loss(params: Any, key: Any, inputs: Any, count: int) -> Any:
    """Each member has `count` inputs of its own, as in a rollout, so no product is the same for all."""
    x = inputs[jax.random.randint(key, (count,), 0, len(inputs))]
    return jnp.mean(forward(params, x) ** 2)


def _ours(rank: int | None, params: Any, fun: Any, generations: int) -> Callable[[], Any]:
    es = jaxes.open_es(popsize=POPSIZE, rank=rank, optimizer=optax.adam(1e-3))
    state = es.init(KEY, params, SIGMA)
    return lambda: jaxes.run(es, fun, state, generations, has_key=True)


def _evosax(params: Any, fun: Any, generations: int) -> Callable[[], Any]:
    from evosax.algorithms import Open_ES

    es = Open_ES(POPSIZE, params, optimizer=optax.adam(1e-3), std_schedule=optax.constant_schedule(SIGMA))
    options = es.default_params

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        first, second, third = jax.random.split(key, 3)
        xs, state = es.ask(first, state, options)
        return es.tell(third, xs, jax.vmap(fun)(xs, jax.random.split(second, POPSIZE)), state, options)[
            0
        ], None

    scan = jax.jit(lambda state: jax.lax.scan(generation, state, jax.random.split(KEY, generations))[0])
    return functools.partial(scan, es.init(KEY, params, options))


def _inference(params: Any, fun: Any, generations: int) -> Callable[[], Any]:
    """The same inputs through one set of weights."""
    keys = jax.random.split(KEY, (generations, POPSIZE))
    scan = jax.jit(lambda params, keys: jax.lax.map(lambda row: jax.vmap(fun, (None, 0))(params, row), keys))
    return functools.partial(scan, params, keys)


def generation_times(count: int, peers: bool = True) -> dict[str, float]:
    """Milliseconds for a generation with so many inputs for each member."""
    params, inputs = mlp(KEY, [WIDTH] * 4), jax.random.normal(KEY, (1024, WIDTH))
    fun = functools.partial(loss, inputs=inputs, count=count)
    many = 40 if count == 1 else 10  # generations in a call, over which its fixed cost is spread
    entrants = {"rank 1": (functools.partial(_ours, 1), many), "inference": (_inference, many)}
    if peers:
        entrants |= {"full noise": (functools.partial(_ours, None), 2), "evosax": (_evosax, 2)}
    timings = race({name: make(params, fun, steps) for name, (make, steps) in entrants.items()})
    return {name: 1e3 * timings[name].seconds / steps for name, (_, steps) in entrants.items()}


def speed() -> None:
    rows = []
    for count in (1, 16):
        ms = generation_times(count)
        ours = ms["rank 1"]
        rows.append(
            (count, *ms.values(), ms["full noise"] / ours, ms["evosax"] / ours, ours / ms["inference"])
        )
    header = ["inputs for each member", "`rank=1`", "inference", "full noise", "evosax"]
    header += ["speed against full noise", "speed against evosax", "time over inference"]
    show("Milliseconds for a generation: three layers of 512 x 512, population 256, float32", header, rows)


def ten_million(level: str) -> float:
    began, width = now(), 1024
    params, es = mlp(KEY, [width] * 11), jaxes.open_es(popsize=1000, rank=1)
    fun = functools.partial(loss, inputs=jax.random.normal(KEY, (1024, width)), count=1)
    if level == "run":
        state = jaxes.run(es, fun, es.init(KEY, params, SIGMA), 3, has_key=True)[0]
        assert es.generation(state) == 3
    else:
        result = jaxes.minimize(fun, params, SIGMA, method=es, max_evals=3000, has_key=True, progress=False)
        assert result.nit == 3
    return now() - began


def memory() -> None:
    rows = [(f"`{level}`", *in_fresh_process(ten_million, level)) for level in ("run", "minimize")]
    title = "Three generations with `rank=1`: ten layers of 1,024 x 1,024, population 1,000, float32"
    show(title, ["", "seconds, with compilation", "peak memory of the process, GB"], rows)


def _cart_pole(rank: int | None, key: Any) -> Any:
    """The return of the mean over 32 new episodes, as training goes on."""
    import gymnax

    env, settings = gymnax.make("CartPole-v1")

    def episode(params: Any, key: Any) -> Any:
        def step(carry: Any, key: Any) -> tuple[Any, Any]:
            observation, state, alive = carry
            action = jnp.argmax(forward(params, observation))
            observation, state, reward, *ended, _ = env.step(key, state, action, settings)
            return (observation, state, alive & ~jnp.any(jnp.array(ended))), reward * alive

        keys = jax.random.split(key, 501)
        return jax.lax.scan(step, (*env.reset(keys[0], settings), True), keys[1:])[1].sum()

    def score(params: Any) -> Any:
        return jax.vmap(episode, (None, 0))(params, jax.random.split(jax.random.key(99), 32)).mean()

    return _scores(rank, key, [4, 32, 32, 2], lambda *xs: -episode(*xs), score, 64, 0.05, 5)


def _digits(rank: int | None, key: Any) -> Any:
    """The share of 500 held-out digits that the mean gets right, as training goes on."""
    from sklearn.datasets import load_digits

    data, order = load_digits(), np.random.default_rng(0).permutation(1797)
    images, labels = jnp.asarray(data.data[order] / 16), jnp.asarray(data.target[order])

    def cross_entropy(params: Any, key: Any) -> Any:
        batch = jax.random.randint(key, (32,), 500, len(images))
        logits = forward(params, images[batch])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch]).mean()

    def score(params: Any) -> Any:
        return 100 * jnp.mean(forward(params, images[:500]).argmax(axis=1) == labels[:500])

    return _scores(rank, key, [64, 64, 10], cross_entropy, score, 128, 0.05, 50)


def _scores(
    rank: Any, key: Any, sizes: Any, fun: Any, score: Any, popsize: int, sigma: float, lap: int
) -> Any:
    """The score of the mean after 1, 2 and 8 laps of so many generations."""
    es, (first, second) = jaxes.open_es(popsize=popsize, rank=rank), jax.random.split(key)

    params = mlp(second, sizes)
    params[-1]["w"] *= 0  # or half of the policies start where every sample falls at once

    def one_lap(state: Any, _: None) -> tuple[Any, Any]:
        state, _ = jaxes.run(es, fun, state, lap, has_key=True, share_key="generation", stop=False)
        return state, score(es.mean(state))

    return jax.lax.scan(one_lap, es.init(first, params, sigma), length=8)[1][np.array([0, 1, 7])]


def learning(seeds: int = 10) -> None:
    rows = []
    for name, task, lap in (("CartPole-v1, return", _cart_pole, 5), ("digits, % right", _digits, 50)):
        cells = []
        for rank in (None, 1):
            scores = np.array(jax.lax.map(functools.partial(task, rank), jax.random.split(KEY, seeds)))
            cells.append([f"{column.mean():.1f} ± {column.std(ddof=1):.1f}" for column in scores.T])
        rows += [(name, laps * lap, *pair) for laps, pair in zip((1, 2, 8), zip(*cells))]
    title = f"The score of the mean, and its standard deviation over {seeds} seeds"
    show(title, ["", "generations", "full noise", "`rank=1`"], rows)


if __name__ == "__main__":
    parts = {"memory": memory, "speed": speed, "learning": learning}  # a child inherits this process's peak
    for part in sys.argv[1:] or parts:
        parts[part]()
