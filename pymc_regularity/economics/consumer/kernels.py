"""The almost ideal system, compiled: its shares, its conditions and their gradients.

Homogeneity and adding-up leave ``m`` goods, all but the last. A *point* is their log prices ``l``
and log expenditure, both less the last good's log price, and then the shifters ``s``. With
``a = alpha + delta's``, log real expenditure is ``r = log x - alpha0 - a'l - l' Gamma l / 2``. With
``c = r exp(-beta'l)``, let ``q = r c`` and ``t = q c``. Then the shares and the Slutsky matrix are

    w = a + Gamma l + beta r + lambda q
    K = Gamma + r beta beta' + q (beta lambda' + lambda beta') + 2 t lambda lambda' + w w' - diag(w)

(Deaton and Muellbauer 1980; Banks, Blundell and Lewbel 1997). So the shares, and the matrix
``[[w w' - K, w], [w', 1]]`` that is semidefinite just where ``K`` is, are both affine in the
*features* ``(1, l, s, r, q, t)``.

Negativity may be asked at ``fixed`` shares of the ``m`` goods, which then stand for ``w`` in ``K``.
An empty array leaves the system's own.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
)
from pymc_regularity.numerics.linear.symmetric import entry_of

REAL, SQUARE, CUBE = -3, -2, -1  # r, q and t among the features


class Model(NamedTuple):
    """The shape of a system: how many goods less one, how many shifters, and its options."""

    goods: int  # m
    shifters: int
    quadratic: bool
    alpha0: float


class Parameters(NamedTuple):
    """Views of one coefficient vector, or of a gradient."""

    alpha: Array
    beta: Array
    gamma: Array  # packed
    lambdas: Array  # empty unless quadratic
    delta: Array  # shifter and good, flattened


@helper
def model_of(settings: Array) -> Model:
    """From its fields as floats, which is how a ``Routine`` is given them."""
    return Model(int(settings[0]), int(settings[1]), settings[2] > 0, settings[3])


@kernel
def parameters_in(model: Model, theta: Array) -> Parameters:
    """The parameters as views of ``theta``, so that writing to them changes it."""
    m = model.goods
    lambdas = 2 * m + m * (m + 1) // 2
    delta = lambdas + m * model.quadratic
    return Parameters(
        theta[:m], theta[m : 2 * m], theta[2 * m : lambdas], theta[lambdas:delta], theta[delta:]
    )


@helper
def index_slope(model: Model, p: Parameters, point: Array, i: int, gamma_weight: float) -> float:
    """``a_i + gamma_weight * (Gamma l)_i``; at weight 1, the price index's slope in ``l_i``."""
    m = model.goods
    total = p.alpha[i]
    for k in range(model.shifters):
        total += p.delta[k * m + i] * point[m + 1 + k]
    for j in range(m):
        total += gamma_weight * p.gamma[entry_of(i, j)] * point[j]
    return total


@kernel
def share_terms(model: Model, p: Parameters) -> Array:
    """The matrix that takes the features to the shares: feature, good."""
    m = model.goods
    terms = np.zeros((4 + m + model.shifters, m))
    for i in range(m):
        terms[0, i] = p.alpha[i]
        for j in range(m):
            terms[1 + j, i] = p.gamma[entry_of(i, j)]
        for k in range(model.shifters):
            terms[1 + m + k, i] = p.delta[k * m + i]
        terms[REAL, i] = p.beta[i]
        terms[SQUARE, i] = p.lambdas[i] if model.quadratic else 0.0
    return terms


@kernel
def condition_terms(model: Model, p: Parameters, negativity: bool, fixed: Array) -> Array:
    """The matrix that takes the features to a condition's matrix: feature, packed entry.

    For ``negativity`` that is the bordered Slutsky matrix. Otherwise it is diagonal, and holds the
    shares of all the goods.
    """
    m = model.goods
    shares = share_terms(model, p)
    terms = np.zeros((len(shares), (m + 1) * (m + 2) // 2))
    terms[0, -1] = 1.0
    for i in range(m):
        for k in range(len(shares)):
            share = fixed[i] * (k == 0) if len(fixed) else shares[k, i]
            terms[k, entry_of(i, i)] = share
            terms[k, entry_of(m, i if negativity else m)] += share if negativity else -share
        for j in range(i + 1 if negativity else 0):
            at = entry_of(i, j)
            terms[0, at] -= p.gamma[at]
            terms[REAL, at] -= p.beta[i] * p.beta[j]
            terms[SQUARE, at] -= p.beta[i] * shares[SQUARE, j] + shares[SQUARE, i] * p.beta[j]
            terms[CUBE, at] -= 2 * shares[SQUARE, i] * shares[SQUARE, j]
    return terms


@kernel
def features_at(model: Model, p: Parameters, points: Array) -> Array:
    """The features ``(1, l, s, r, q, t)``: point, feature."""
    m = model.goods
    features = np.zeros((len(points), 4 + m + model.shifters))
    for row in range(len(points)):
        features[row, 0] = 1.0
        for i in range(m):
            features[row, 1 + i] = points[row, i]
        for k in range(m + 1, points.shape[1]):
            features[row, k] = points[row, k]
    halved = share_terms(model, p)
    halved[1 : 1 + m] /= 2
    index_weights = features @ halved  # a + Gamma l / 2, as r, q and t are still zero
    beta = p.beta
    for row in range(len(points)):
        real = points[row, m] - model.alpha0
        log_deflator = 0.0
        for i in range(m):
            real -= index_weights[row, i] * points[row, i]
            log_deflator += beta[i] * points[row, i]
        deflated = real * np.exp(-log_deflator) if model.quadratic else 0.0
        features[row, REAL] = real
        features[row, SQUARE] = real * deflated
        features[row, CUBE] = real * deflated**2
    return features


@kernel
def shares_at(fields: Fields, theta: Array, points: Array) -> Array:
    """The shares of all goods but the last: point, good. ``fields`` are a ``Model``'s."""
    model = Model(*fields)
    p = parameters_in(model, theta)
    return features_at(model, p, points) @ share_terms(model, p)


@kernel
def matrices_at(
    model: Model, thetas: Array, points: Array, negativity: bool, fixed: Array
) -> Array:
    """A condition's matrix, as in ``condition_terms``: draw, point, packed entry."""
    matrices = np.empty((len(thetas), len(points), (model.goods + 1) * (model.goods + 2) // 2))
    for draw in range(len(thetas)):
        p = parameters_in(model, thetas[draw])
        terms = condition_terms(model, p, negativity, fixed)
        np.dot(features_at(model, p, points), terms, matrices[draw])
    return matrices


@helper
def _pull_back(
    model: Model,
    p: Parameters,
    point: Array,
    features: Array,
    weights: Array,
    direct: Array,
    out: Parameters,
) -> None:
    """Add the gradient of ``weights @ w + direct @ (r, q, t)`` to ``out``."""
    m = model.goods
    real_slope = direct[0] + inner(p.beta, weights)
    add_multiple(out.beta, features[REAL], weights)
    if model.quadratic:
        square_slope = direct[1] + inner(p.lambdas, weights)
        deflated = features[REAL] * np.exp(-inner(p.beta, point))
        real_slope += 2 * square_slope * deflated + 3 * direct[2] * deflated**2
        add_multiple(
            out.beta, -square_slope * features[SQUARE] - 2 * direct[2] * features[CUBE], point
        )
        add_multiple(out.lambdas, features[SQUARE], weights)
    for i in range(m):
        intercept_slope = weights[i] - real_slope * point[i]
        out.alpha[i] += intercept_slope
        for k in range(model.shifters):
            out.delta[k * m + i] += intercept_slope * point[m + 1 + k]
        for j in range(m):
            out.gamma[entry_of(i, j)] += (weights[i] - real_slope * point[i] / 2) * point[j]


@kernel
def share_gradient(fields: Fields, theta: Array, points: Array, weights: Array) -> Array:
    """The gradient in ``theta`` of ``(weights * shares).sum()``, over all the points."""
    model = Model(*fields)
    p = parameters_in(model, theta)
    gradient = np.zeros(len(theta))
    out = parameters_in(model, gradient)
    features = features_at(model, p, points)
    m = model.goods
    real_slopes = weights @ p.beta
    square_slopes = weights @ p.lambdas if model.quadratic else np.zeros(len(points))
    through_index = np.empty((len(points), m))
    beta_slopes = out.beta
    for row in range(len(points)):
        real, square = features[row, REAL], features[row, SQUARE]
        slope = real_slopes[row] + (2 * square_slopes[row] * square / real if real else 0.0)
        for i in range(m):
            through_index[row, i] = slope * points[row, i]
            beta_slopes[i] -= square_slopes[row] * square * points[row, i]
    direct = features.T @ weights  # feature, good: the slopes in ``share_terms``
    indirect = features.T @ through_index
    for i in range(m):
        out.alpha[i] = direct[0, i] - indirect[0, i]
        out.beta[i] += direct[REAL, i]
        for j in range(m):
            out.gamma[entry_of(i, j)] += direct[1 + j, i] - indirect[1 + j, i] / 2
        for k in range(model.shifters):
            out.delta[k * m + i] = direct[1 + m + k, i] - indirect[1 + m + k, i]
    copy_into(out.lambdas, direct[SQUARE])
    return gradient


@kernel
def share_jacobian(model: Model, theta: Array, points: Array) -> Array:
    """The shares' derivatives in ``theta``: point, good, coefficient."""
    p = parameters_in(model, theta)
    jacobian = np.zeros((len(points), model.goods, len(theta)))
    features = features_at(model, p, points)
    nothing = np.zeros(3)
    unit = np.eye(model.goods)
    for row in range(len(points)):
        for i in range(model.goods):
            _pull_back(
                model,
                p,
                points[row],
                features[row],
                unit[i],
                nothing,
                parameters_in(model, jacobian[row, i]),
            )
    return jacobian


@kernel
def add_quadratic_form_gradient(
    model: Model,
    p: Parameters,
    point: Array,
    features: Array,
    v: Array,
    negativity: bool,
    fixed: Array,
    out: Parameters,
) -> None:
    """Add to ``out`` the gradient of ``v' M v``, for the condition's matrix at one point."""
    m = model.goods
    weights = np.zeros(m)
    direct = np.zeros(3)
    for i in range(0 if len(fixed) else m):
        weights[i] = v[i] ** 2 + (2 * v[i] * v[m] if negativity else -(v[m] ** 2))
    if negativity:
        r, q, t = features[REAL], features[SQUARE], features[CUBE]
        along_beta = inner(p.beta, v)
        along_lambda = inner(p.lambdas, v)
        direct[0] = -(along_beta**2)
        direct[1] = -2 * along_beta * along_lambda
        direct[2] = -2 * along_lambda**2
        add_multiple(out.beta, -2 * (r * along_beta + q * along_lambda), v)
        add_multiple(out.lambdas, -2 * (q * along_beta + 2 * t * along_lambda), v)
        for i in range(m):
            for j in range(m):
                out.gamma[entry_of(i, j)] -= v[i] * v[j]
    _pull_back(model, p, point, features, weights, direct, out)
