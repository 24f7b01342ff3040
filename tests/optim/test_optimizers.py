import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn
from tracenorm_torch.optim import FrankWolfe, ProximalSGD
from tracenorm_torch.penalties import (
    L1,
    L2,
    Box,
    ElasticNet,
    GroupLasso,
    Lq,
    NonNegative,
    OverlappingGroups,
    PositiveSemidefinite,
    QuadraticForm,
    TotalVariation,
    TraceNorm,
)


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


TARGET = random(6, 4)
EACH = pytest.mark.parametrize(
    "make",
    [
        lambda ps, **more: FrankWolfe(ps, 0.1, radius=3, **more),
        lambda ps, **more: FrankWolfe(ps, 0.1, radius=3, atoms=1 if "penalty" in more else 2, **more),
        lambda ps, **more: ProximalSGD(ps, 0.1, lam=1, **more),
    ],
    ids=["FrankWolfe", "two atoms", "ProximalSGD"],
)


def descend(optimizer, weights, steps=1, target=TARGET):
    def closure():
        optimizer.zero_grad()
        loss = (weights - target).square().sum() / 2
        loss.backward()
        return loss

    return [optimizer.step(closure) for _ in range(steps)][-1]


ON_ROWS = [GroupLasso(), NonNegative(), OverlappingGroups([[0, 1, 2, 3], [2, 3, 4, 5]])]


@pytest.mark.parametrize(
    "penalty", [TraceNorm(), L1(), *ON_ROWS, PositiveSemidefinite(), TotalVariation()], ids=lambda p: type(p).__name__
)
def test_frank_wolfe_stays_in_the_ball_and_reaches_the_projection(penalty):
    target = random(6, 6)
    projection = penalty.prox(target, 1.0)  # which is the nearest point of the ball that it lies on
    weights, radius = nn.Parameter(3 * random(6, 6, seed=1)), float(penalty(projection))
    optimizer = FrankWolfe([weights], 1.0, radius=radius, penalty=penalty, momentum=0)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 2 / (step + 2))
    for step in range(150):
        if step < 10 or step % 10 == 9:  # the early steps are the long ones, and a latent norm is slow to evaluate
            assert penalty(weights.detach()) <= radius * (1 + 1e-5)
        descend(optimizer, weights, target=target)
        schedule.step()
    assert (weights - projection).norm() <= 0.1 * projection.norm()


def test_the_oracle_finds_the_top_pair_of_a_wide_gradient():
    gradient, weights = random(50, 2) @ random(2, 80, seed=1) + 0.1 * random(50, 80), nn.Parameter(torch.zeros(50, 80))
    weights.grad, state = gradient, torch.get_rng_state()
    FrankWolfe([weights], 0.5, radius=4).step()
    U, _, Vh = torch.linalg.svd(gradient)
    assert_close(weights, -2 * torch.outer(U[:, 0], Vh[0]), atol=1e-4, rtol=0)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(("rank", "atoms"), [(5, 4), (2, 4), (50, 99)])
def test_several_atoms_step_towards_the_mean_of_the_top_pairs_that_the_gradient_has(rank, atoms):
    weights = nn.Parameter(torch.zeros(50, 80, dtype=torch.float64))
    weights.grad = random(50, rank).double() @ random(rank, 80, seed=1).double()
    FrankWolfe([weights], 0.5, radius=4, atoms=atoms).step()
    U, _, Vh = torch.linalg.svd(weights.grad)
    used = min(rank, atoms)
    assert_close(weights, -2 * U[:, :used] @ Vh[:used] / min(atoms, 50))


def test_several_atoms_reach_weights_of_high_rank_where_one_atom_cannot():
    target = torch.linalg.qr(random(40, 30)).Q  # 30 singular values of 1
    errors = {}
    for atoms in (1, 15):
        weights = nn.Parameter(torch.zeros(40, 30))
        optimizer = FrankWolfe([weights], 1.0, radius=30, atoms=atoms, momentum=0)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 2 / (step + 2))
        for _ in range(20):
            descend(optimizer, weights, target=target)
            schedule.step()
            assert TraceNorm()(weights.detach()) <= 30 * (1 + 1e-5)
        errors[atoms] = (weights - target).norm() / target.norm()
    assert errors[15] < 0.1
    assert errors[1] > 0.5


def test_a_state_saved_without_atoms_goes_on_with_one():
    weights = nn.Parameter(torch.zeros(6, 4))
    descend(optimizer := FrankWolfe([weights], radius=3), weights)
    saved = copy.deepcopy(optimizer.state_dict())
    del saved["param_groups"][0]["atoms"]
    resumed = FrankWolfe([loaded := copy.deepcopy(weights)], radius=3)
    resumed.load_state_dict(saved)
    descend(optimizer, weights)
    descend(resumed, loaded)
    assert torch.equal(loaded, weights)


def test_a_lowered_radius_holds_from_the_next_step_and_a_zero_gradient_moves_nothing():
    weights = nn.Parameter(TARGET.clone())
    optimizer = FrankWolfe([weights], radius=100, momentum=0)
    descend(optimizer, weights)
    assert torch.equal(weights, TARGET)
    optimizer.param_groups[0]["radius"] = 1
    descend(optimizer, weights)
    assert TraceNorm()(weights) <= 1 + 1e-5


@pytest.mark.parametrize(
    "penalty",
    [
        *(TraceNorm(), L1(), L2(), ElasticNet(), Lq(), Box(-0.5, 0.5), TotalVariation((2, 3))),
        *ON_ROWS,
        QuadraticForm(TARGET @ TARGET.T),
    ],
)
def test_proximal_steps_settle_at_the_penalised_optimum(penalty):
    weights = nn.Parameter(torch.zeros(6, 4))
    descend(ProximalSGD([weights], 0.7, lam=0.8, penalty=penalty, momentum=0.3), weights, 15)
    assert_close(weights, penalty.prox(TARGET, 0.8), atol=5e-3, rtol=0)
    assert (weights - TARGET).norm() > 0.5 and weights.norm() > 0.1


def test_the_prox_of_a_quadratic_form_is_stationary():
    penalty = QuadraticForm(TARGET @ TARGET.T)
    found = penalty.prox(TARGET.double(), 0.3)
    assert_close(0.3 * torch.func.grad(penalty)(found), TARGET - found)


def test_groups_have_their_own_penalties_and_layouts():
    kernel = nn.Parameter(random(4, 3, 2, 2).contiguous(memory_format=torch.channels_last))
    columns, bias, unused = nn.Parameter(TARGET.clone()), nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(2, 2))
    groups = [
        {"params": [kernel, unused], "lam": 3.0},
        {"params": [columns], "lam": 2.5, "penalty": GroupLasso(), "transpose": True},
        {"params": [bias], "lr": 0.25},
    ]
    kernel.grad, columns.grad, bias.grad = torch.zeros_like(kernel), torch.zeros(6, 4), torch.ones(3).to_sparse()
    ProximalSGD(groups, 1.0).step()
    before = torch.linalg.svdvals(random(4, 3, 2, 2).flatten(1))
    assert_close(torch.linalg.svdvals(kernel.flatten(1)), (before - 3).clamp(min=0))
    assert_close(columns.norm(dim=0), (TARGET.norm(dim=0) - 2.5).clamp(min=0))
    assert bias.tolist() == [0.75] * 3 and unused.tolist() == [[1, 1]] * 2


@EACH
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_saved_or_copied_optimiser_goes_on_exactly_as_the_first(make, dtype):
    weights = nn.Parameter(random(6, 4, seed=1).to(dtype))
    descend(optimizer := make([weights]), weights, 3)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin, copied = copy.deepcopy((weights, optimizer))
    resumed = make([loaded := copy.deepcopy(weights)], momentum=0.1)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for pair in ((optimizer, weights), (copied, twin), (resumed, loaded)):
        descend(*pair, 3)
    assert torch.equal(loaded, weights) and torch.equal(twin, weights)
    with pytest.raises(ValueError, match="TraceNorm.*L1"):
        make([loaded], penalty=L1()).load_state_dict(optimizer.state_dict())


@EACH
def test_autocast_with_a_scaler_follows_full_precision_and_skips_an_overflow(make):
    plain, mixed = nn.Parameter(torch.zeros(6, 4)), nn.Parameter(torch.zeros(6, 4))
    descend(make([plain]), plain)
    optimizer, scaler = make([mixed]), torch.amp.GradScaler("cpu", init_scale=2.0**20, backoff_factor=2.0**-12)
    for overflows in (True, False):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scaler.scale((torch.eye(6) @ mixed - TARGET).square().sum() / 2).backward()
            scaler.step(optimizer)
        scaler.update()
        assert mixed.any() != overflows
    assert_close(mixed, plain, atol=2e-3, rtol=0)


def test_steps_too_small_for_bfloat16_add_up():
    weights = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    descend(ProximalSGD([weights], 1e-3, lam=1, penalty=L1(), momentum=0), weights, 100, target=weights.detach())
    assert weights.tolist() == pytest.approx([0.9] * 3, abs=4e-3)


@EACH
def test_a_step_on_a_gpu_syncs_little_and_returns_the_closures_loss(make, gpu):
    weights, target = torch.zeros(6, 4, device="cuda", requires_grad=True), TARGET.to("cuda")
    optimizer, on_host = make([weights]), nn.Parameter(torch.zeros(6, 4))
    descend(optimizer, weights, target=target)
    syncs, uploads = gpu.syncs, gpu.upload_bytes
    loss = descend(optimizer, weights, target=target)
    assert gpu.syncs - syncs <= 2 and gpu.upload_bytes - uploads <= 256
    assert_close(loss.cpu(), descend(make([on_host]), on_host, 2))
    assert_close(weights.cpu(), on_host, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("optimizer", "options", "message"),
    [
        (FrankWolfe, {}, "give a radius"),
        (FrankWolfe, {"radius": -1}, "radius must be above 0"),
        (FrankWolfe, {"radius": 1, "lr": 2}, "lr must be at most 1"),
        (FrankWolfe, {"radius": 1, "penalty": L2()}, "use ProximalSGD"),
        (FrankWolfe, {"radius": 1, "atoms": 0}, "atoms must be a whole number"),
        (FrankWolfe, {"radius": 1, "atoms": 2, "penalty": L1()}, "atoms goes with TraceNorm"),
        (ProximalSGD, {}, "give lam"),
        (ProximalSGD, {"lam": 1, "momentum": 1}, "momentum must be below 1"),
        (ProximalSGD, {"lam": 1, "penalty": tn.penalties.L1}, "must be an instance"),
    ],
)
def test_bad_settings_are_refused_at_once(optimizer, options, message):
    with pytest.raises(ValueError, match=message):
        optimizer([nn.Parameter(torch.ones(2, 2))], **options)
