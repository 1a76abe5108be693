"""The models' equations in plain NumPy, written apart from tbjax's flows, to check them."""

from types import SimpleNamespace

import numpy as np


def mdr_treatment_field(values):
    p = SimpleNamespace(**values)

    def pair(name):
        return np.array([values[f"{name}_new"], values[f"{name}_previous"]])

    def beta(year):
        fall = p.transmission_decline * max(year - 2000, 0)
        return p.transmission_rate * np.maximum(
            [1 - fall, (1 - p.resistant_decline_share * fall) * p.resistant_fitness], 0
        )

    rho, nu, f, ends = (
        p.rapid_progression,
        p.self_cure_rate,
        p.resistant_fitness,
        1 / p.first_line_duration,
    )
    x, sigma, gamma = (
        p.detection_rate * np.array([1, p.retreatment_detection_ratio]),
        pair("first_line_response"),
        pair("immediate_retreatment"),
    )
    q, again = (
        pair("first_line_relapse") + pair("first_line_loss") * p.relapse_after_loss,
        (1 - p.latent_protection) * rho,
    )
    fail = p.failing_infectiousness
    weight = np.repeat(
        [0, 0, p.early_infectiousness, 1, 0, fail, p.second_line_infectiousness, 0, fail, 1, 0],
        [2, 4, 4, 4, 2, 4, 1, 1, 1, 1, 2],
    )
    resistant = np.r_[0, 0, [0, 1] * 6, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1, 0, 1]

    def split(v):
        L, E, A = v[2:14].reshape(3, 2, 2)
        return v[:2], L, E, A, v[14:16], v[16:20].reshape(2, 2), v[20:24], v[24:]

    def field(year, y):
        alpha = pair("acquired_resistance") * (year >= p.resistance_start_year)
        sp, sf = (
            pair(name) * np.clip((year - 2008) / 5, 0, 1) for name in ("dst", "dst_after_failure")
        )
        dying = (p.death_rate + weight * p.tb_death_rate) * y
        change = -dying
        S, L, E, A, B1e, B1i, (B2e1, B2e2, B2i, C), W = split(y)
        dS, dL, dE, dA, dB1e, dB1i, dSecond, dW = split(change)
        infectious = np.bincount(resistant, weight * y) / y.sum()
        force, exposure = beta(year) * infectious, 15 * beta(year - 7.5) * infectious
        dS[0] += dying.sum() * np.exp(-exposure.sum())
        dL[0] += dying.sum() * -np.expm1(-exposure.sum()) * exposure / exposure.sum()
        takeover = (1 - again) * force * np.array([1, f]) / (1 + f) * L[:, ::-1]
        dS += nu * (E + A).sum(1) - force.sum() * S
        dS[1] += (
            nu * y[14:24].sum()
            + ends * (1 - q) @ B1e
            + (1 - p.second_line_relapse) * B2e2 / p.second_line_continuation_duration
        )
        dL += (
            (1 - rho) * np.outer(S, force)
            + takeover
            - takeover[:, ::-1]
            - (again * force.sum() + p.reactivation_rate) * L
        )
        dE += (
            np.outer(rho * S + again * L.sum(1), force)
            + p.reactivation_rate * L
            - (p.symptom_onset_rate + nu) * E
        )
        failed_s, failed_r = ends * (1 - alpha) * B1i[:, 0], ends * (B1i[:, 1] + alpha * B1i[:, 0])
        dA += p.symptom_onset_rate * E - (x[:, None] + nu) * A
        dA[1] += [
            (1 - gamma) @ failed_s + W[0] / p.time_to_relapse,
            (1 - sf) * (1 - gamma) @ failed_r,
        ]
        starting = x * A[:, 0] + [0, gamma @ failed_s]
        dB1e += sigma * starting - (ends + nu) * B1e
        dB1i += (
            np.column_stack(
                [(1 - sigma) * starting, x * (1 - sp) * A[:, 1] + [0, (1 - sf) * gamma @ failed_r]]
            )
            - (ends + nu) * B1i
        )
        diagnosed, b = sp * x @ A[:, 1] + sf @ failed_r, p.second_line_start
        first, second = 1 / p.second_line_initial_duration, 1 / p.second_line_continuation_duration
        dSecond += [
            b * p.second_line_response * diagnosed - (first + nu) * B2e1,
            first * (1 - p.second_line_loss) * B2e1 - (second + nu) * B2e2,
            b * (1 - p.second_line_response) * diagnosed - (first + nu) * B2i,
            (1 - b) * diagnosed
            + first * (B2i + p.second_line_loss * B2e1)
            + W[1] / p.time_to_relapse
            - nu * C,
        ]
        dW += [
            ends * (1 - alpha) * q @ B1e,
            ends * alpha * q @ B1e + second * p.second_line_relapse * B2e2,
        ] - W / p.time_to_relapse
        return change

    return field


def multistrain_field(values, xp=np):
    """The model as its authors ran it. The state is U, then L, A, F, Lr and Ar by strain.

    `xp` may be `jax.numpy`.
    """
    p = SimpleNamespace(**values)
    s, r, f, z, rf, rz, fz, rfz = range(8)
    fitness = xp.array(
        [
            1,
            p.fitness_rif,
            p.fitness_fq,
            p.fitness_pza,
            p.fitness_rif_fq,
            p.fitness_rif_pza,
            p.fitness_fq_pza,
            p.fitness_rif_fq_pza,
        ]
    )

    def placed(before, after, *risks):
        return np.eye(8)[before].T * xp.array(risks) @ np.eye(8)[after]

    risks = p.acquire_rif, p.acquire_pza, p.acquire_pza_in_rif, p.acquire_rif_in_pza
    early = placed([s, s, r, z], [r, z, rz, rz], *risks)
    on_fq = placed([f, f, rf, fz], [rf, fz, rfz, rfz], *risks)
    gain_fq = placed(
        [s, r, z, rz],
        [f, rf, fz, rfz],
        p.acquire_fq,
        p.acquire_fq_in_rif,
        p.acquire_fq_in_pza,
        p.acquire_fq_in_rif_pza,
    )
    second = placed(
        [r, r, rf, rz],
        [rf, rz, rfz, rfz],
        p.acquire_fq_in_rif_second_line,
        p.acquire_pza_in_rif_second_line,
        p.acquire_pza_in_rif_fq_second_line,
        p.acquire_fq_in_rif_pza_second_line,
    )
    cure1 = xp.array([p.cure_susceptible, p.cure_rif, p.cure_pza, p.cure_rif_pza])[
        np.array([0, 1, 0, 2, 1, 3, 2, 3])
    ]
    cure2 = xp.array(
        [
            0,
            p.cure_rif_second_line,
            0,
            0,
            p.cure_rif_fq_second_line,
            p.cure_rif_pza_second_line,
            0,
            p.cure_rif_fq_pza_second_line,
        ]
    )
    relapse1, relapse2 = xp.array([[4, 16, 4, 8, 16, 16, 8, 16], [0, 4, 0, 0, 12, 8, 0, 12]]) / 100

    def course(steps, complete, cure, relapse):
        gained = steps + steps @ steps + steps @ steps @ steps
        recovered = complete * cure * (1 - relapse) + (1 - complete) * xp.array(
            [0.5, 0, 0.25, 0.25, 0, 0, 0, 0]
        )
        failing = complete * (1 - cure)
        return (gained + xp.diag(1 - gained.sum(1))) * xp.array(
            [recovered, failing, 1 - recovered - failing]
        )[:, None]

    def eras(tested, complete, risk):
        switched = 0.98 * tested * np.isin(range(8), [r, rf, rz, rfz])[:, None]
        pairs = (0 * early, 0 * early), (early, early), (early + on_fq + risk * gain_fq, second)
        return [
            (1 - switched) * course(a, complete, cure1, relapse1)
            + switched * course(b, 0.77, cure2, relapse2)
            for a, b in pairs
        ]

    tables = xp.array([eras(0.054, 0.94, 1), eras(0.261, 0.83, p.retreatment_fq_risk)]).swapaxes(
        0, 1
    )
    takeover = 0.5 * fitness / (fitness[:, None] + fitness) * (1 - np.eye(8))

    def field(year, y):
        late = 1 * (year >= p.fq_emergence_year)
        since = year - late * p.fq_emergence_year - (1 - late) * p.rif_pza_emergence_year
        along = xp.minimum(xp.maximum(since / 5, 0), 1)
        new, old = tables[late] + along * (tables[late + 1] - tables[late])
        L, A, F, Lr, Ar = y[1:].reshape(5, 8)
        force, x = p.transmission_rate * fitness * (A + Ar + 0.2 * F) / 1e5, 187 / 271
        lost, into, into_r = (
            takeover @ force,
            force * (L @ takeover + y[0]),
            force * (Lr @ takeover),
        )
        from_a, from_ar, from_f, shares = x * A @ new, x * Ar @ old, 2 * F @ old, old.sum(2)
        change = xp.concatenate(
            [
                (y.sum() / 70 + (A + Ar).sum() / 6 - force.sum() * y[0])[None],
                0.85 * into + A / 6 - (lost + 0.0007) * L,
                0.15 * into + 0.0007 * L - (x + 1 / 3) * A,
                from_a[1] + from_ar[1] - 2 * (1 - shares[1]) * F,
                0.85 * into_r + from_a[0] + from_ar[0] + from_f[0] - (lost + 0.0007) * Lr,
                0.15 * into_r
                + 0.0007 * Lr
                + from_a[2]
                + from_f[2]
                - (x * (1 - shares[2]) + 1 / 6) * Ar,
            ]
        )
        return change - y / 70

    return field


def treatment_duration_month(X, dP, tP, tN, KD, KN):
    """Tables S3 and S4 of Salomon et al. 2006, corrected. `X` counts from 1, as they do."""
    mu, beta, b, pS, phiS, phiF, sP, sigma, pi, muP, theta, rho = (
        0.01,
        9.8,
        0.35,
        0.86,
        0.000113,
        0.88,
        0.45,
        0.015,
        0.2,
        0.3,
        4,
        0.3,
    )
    dN, N = 0.6 * dP, X.sum()
    lam = (
        beta
        * (
            X[4]
            + X[7]
            + 0.15 * (X[5] + X[8])
            + 0.25 * X[17:25].sum()
            + 0.25 * 0.15 * X[34:42].sum()
            + 0.5 * X[25]
        )
        / N
    )
    exits = np.zeros(43)
    exits[1:9] = (
        lam,
        lam * b * (1 - pS) + phiS,
        phiF,
        pi + muP,
        pi + sigma + 0.67 * muP,
        lam * b,
        theta + pi + muP,
        theta + pi + sigma + 0.67 * muP,
    )
    exits[9:17], exits[17:25], exits[26:34], exits[34:42] = (
        0.18 + 0.084,
        0.9 + 0.1,
        0.18 + 0.67 * 0.084,
        0.9 + 0.067,
    )
    exits[[25, 42]] = rho
    exits += mu
    Z = np.exp(-exits / 12) * X
    Y = (X - Z) / exits
    onset, after = phiS * Y[2] + phiF * Y[3], Z.copy()
    after[1] += 0.03 * N / 12
    after[2] += pS * lam * (Y[1] + b * Y[6]) + pi * Y[[4, 5, 7, 8]].sum()
    after[3] += (1 - pS) * lam * (Y[1] + b * Y[2] + b * Y[6])
    after[4] += sP * (1 - dP) * onset + sigma * Y[5] + (1 - dP) * rho * Y[25]
    after[5] += (1 - sP) * (1 - dN) * onset + (1 - dN) * rho * Y[42]
    after[7] += sP * dP * onset + sigma * Y[8] + dP * rho * Y[25]
    after[8] += (1 - sP) * dN * onset + dN * rho * Y[42]
    for first, failed, starts, K, delta, v in (
        (9, 25, tP * Y[7], KD, 0.18, 0.031),
        (17, 25, (1 - tP) * Y[7], KN, 0.9, 0.062),
        (26, 42, tN * Y[8], KD, 0.18, 0.031),
        (34, 42, (1 - tN) * Y[8], KN, 0.9, 0.062),
    ):
        months = slice(first, first + 8)
        after[months] = np.r_[theta * starts, (Z[months] * (1 - K))[:7]]
        after[failed] += delta * Y[months].sum() + v * K @ Z[months]
        after[6] += (1 - v) * K @ Z[months]
    dead = mu * Y.sum() + muP * (Y[4] + Y[7] + 0.67 * (Y[5] + Y[8]))
    dead += 0.084 * (Y[9:17].sum() + 0.67 * Y[26:34].sum()) + 0.1 * (
        Y[17:25].sum() + 0.67 * Y[34:42].sum()
    )
    return after, dead
