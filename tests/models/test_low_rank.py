import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn

D, K = 6, 4
NAMES = list("abcdef")


def random(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def layer_of(rank=2, classes=None, link=None, bias=True, dtype=torch.float32):
    parts = [random(*shape, seed=seed + rank, dtype=dtype) for seed, shape in enumerate([(D, rank), (K, rank), (K,)])]
    return tn.LowRankLinear(parts[0], parts[1], parts[2] if bias else None, classes, link=link)


def dense_scores(layer, x):
    left, right, bias = (part.detach().double().numpy() for part in layer.parameters())
    return np.asarray(x, dtype=np.float64) @ (left @ right.T) + bias


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("leading", [(), (0,), (5,), (2, 3), (2, 1, 3)])
def test_any_leading_dimensions_pass_through(leading, rank):
    layer, x = layer_of(rank, classes=[3, 5, 7, 9]), random(*leading, D)
    expected = dense_scores(layer, x.numpy())
    for given in (x, x.numpy()):
        assert np.allclose(layer(given).detach(), expected, atol=1e-5)
        assert np.array_equal(layer.predict(given), 3 + 2 * expected.argmax(-1))
        assert layer.predict_proba(given).shape == (*leading, K)


def test_jagged_batches_pass_through():
    layer, parts = layer_of(), [random(2, D), random(5, D)]
    scores = layer(torch.nested.nested_tensor(parts, layout=torch.jagged))
    assert_close(scores.values(), layer(torch.cat(parts)))


def mapped(values, folder):
    np.save(folder / "X.npy", values.astype(np.float16))
    return np.load(folder / "X.npy", mmap_mode="r")


KINDS = {
    "list": lambda values, _: values.tolist(),
    "integers": lambda values, _: values,
    "booleans": lambda values, _: values.astype(bool),
    "float64": lambda values, _: values.astype(np.float64),
    "big-endian": lambda values, _: values.astype(">f4"),
    "reversed view": lambda values, _: values[::-1].astype(np.float32)[::-1],
    "read-only": lambda values, _: np.broadcast_to(values.astype(np.float32), values.shape),
    "memory map": mapped,
    "csr": lambda values, _: scipy.sparse.csr_matrix(values),
    "coo": lambda values, _: scipy.sparse.coo_array(values),
    "frame": lambda values, _: pd.DataFrame(values, columns=NAMES),
    "integer tensor": lambda values, _: torch.tensor(values),
    "bfloat16 tensor": lambda values, _: torch.tensor(values).bfloat16(),
    "tensor requiring grad": lambda values, _: torch.tensor(values, dtype=torch.float64, requires_grad=True),
    "sparse tensor": lambda values, _: torch.tensor(values).float().to_sparse(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_gives_the_same_scores_labels_and_gradients(kind, tmp_path):
    values = np.random.default_rng(0).integers(2, size=(20, D))
    layer, given = layer_of(classes=[-1, 0, 4, 10]), KINDS[kind](values, tmp_path)
    expected = dense_scores(layer, values)
    labels, probabilities = layer.predict(given), layer.predict_proba(given)
    assert type(labels) is type(probabilities) is (torch.Tensor if torch.is_tensor(given) else np.ndarray)
    assert np.array_equal(labels, np.array([-1, 0, 4, 10])[expected.argmax(1)])
    assert np.allclose(probabilities, torch.tensor(expected).softmax(1), atol=1e-6)
    layer(given).square().sum().backward()
    assert np.allclose(layer.left.grad, 2 * values.T @ expected @ layer.right.detach().numpy(), rtol=1e-4)


@pytest.mark.parametrize("classes", [["", "=1+1", 'a,"b"', "é"], [-1, 0, 2**63, 2**63 + 1], [0.5, 1, 2.5, 3]])
def test_predictions_are_the_users_own_labels(classes):
    layer = tn.LowRankLinear(torch.eye(K), torch.eye(K), None, classes)
    assert layer.predict(torch.eye(K)).tolist() == layer.predict(np.eye(K)).tolist() == classes


def test_a_frames_columns_are_matched_by_name_in_any_order_and_case():
    layer, frame = layer_of(), pd.DataFrame(random(5, D).numpy(), columns=NAMES)
    layer.inputs["columns"] = NAMES
    shuffled = frame[NAMES[::-1]].rename(columns={"a": "A"}).assign(label="text")
    assert np.allclose(layer.predict(shuffled), dense_scores(layer, frame), atol=1e-5)
    with pytest.raises(ValueError, match="no column named 'c'"):
        layer.predict(frame.drop(columns="c"))
    with pytest.raises(ValueError, match="several columns named 'b'"):
        layer.predict(pd.concat([frame, frame[["b"]]], axis=1))


def test_one_column_never_stands_for_two_that_differ_in_case():
    layer = tn.LowRankLinear(torch.eye(2), torch.eye(2))
    layer.inputs["columns"] = ["x", "X"]
    with pytest.raises(ValueError, match="no column named 'X'"):
        layer.predict(pd.DataFrame({"x": [1.0], "y": [2.0]}))


def test_bad_input_is_refused_with_its_cause():
    layer, x = layer_of(), random(5, D)
    for call in (layer, layer.predict, layer.predict_proba):
        for narrow in (x[:, 1:], x[:, 1:].numpy(), x[0, 1:], scipy.sparse.csr_array(x[:, 1:].numpy())):
            with pytest.raises(ValueError, match="X has 5 features, but the model takes 6"):
                call(narrow)
        with pytest.raises(ValueError, match="complex"):
            call(x * 1j)
    x[3, 2] = torch.nan
    with pytest.raises(ValueError, match="row 3"):
        layer.predict(x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((6, 4, 2), "from_sizes"),
        ((torch.ones(6, 2), torch.ones(4, 3)), r"\(d, r\) and \(k, r\)"),
        ((torch.ones(6, 2), torch.ones(4, 2).double()), "one type"),
        ((torch.ones(6, 2), torch.ones(4, 2), torch.ones(3)), "bias must have shape"),
        ((torch.ones(6, 2), torch.ones(4, 2), None, ["a"]), "1 classes for 4 scores"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tn.LowRankLinear(*arguments)


def test_predictions_follow_the_link():
    x = random(5, D)
    scores = layer_of()(x).detach()
    assert_close(layer_of(link="identity").predict(x), scores)
    assert_close(layer_of(link="exp").predict(x), scores.exp())
    assert_close(layer_of(link="softmax").predict(x), scores.softmax(1))
    assert_close(layer_of(link="sigmoid").predict(x), (scores > 0).long())
    assert_close(layer_of(link="sigmoid2").predict_proba(x), (2 * scores).sigmoid())
    with pytest.raises(ValueError, match="no probabilities"):
        layer_of(link="identity").predict_proba(x)


@pytest.mark.parametrize("link", ["softmax", "sigmoid"])
def test_probabilities_sum_to_one_at_huge_scores(link):
    probabilities = layer_of(classes=list("wxyz"), link=link).predict_proba(1000 * random(50, D))
    assert_close(probabilities.sum(1), torch.ones(50))


def test_gradients_match_finite_differences():
    layer = layer_of(dtype=torch.float64)

    def call(x, left, right, bias):
        return torch.func.functional_call(layer, {"left": left, "right": right, "bias": bias}, x)

    assert torch.autograd.gradcheck(call, (random(2, 3, D, dtype=torch.float64).requires_grad_(), *layer.parameters()))


def test_autocast_lowers_the_scores_but_not_the_gradients_or_predictions():
    layer, x = layer_of(), random(5, D)
    with torch.autocast("cpu", torch.bfloat16):
        scores, from_array, probabilities = layer(x), layer(x.numpy()), layer.predict_proba(x)
    (scores + from_array).sum().backward()
    assert scores.dtype == from_array.dtype == torch.bfloat16 and layer.left.grad.dtype == torch.float32
    assert_close(scores.float(), layer(x), atol=0.1, rtol=0.05)
    assert torch.equal(probabilities, layer.predict_proba(x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_to_changes_the_precision(dtype):
    layer, x = layer_of().to(dtype), random(5, D)
    assert layer(x).dtype == dtype
    assert np.allclose(layer.predict(x.numpy()), dense_scores(layer, x.numpy()), atol=0.1, rtol=0.05)


def test_a_model_on_a_gpu_answers_where_the_data_is(gpu):
    x, on_host = random(5, D), layer_of(classes=[1, 2, 3, 4])
    layer = copy.deepcopy(on_host).to("cuda")
    there, before = x.to("cuda"), gpu.syncs
    assert layer(there).is_cuda and gpu.syncs == before
    assert layer.predict(there).is_cuda and layer.to_linear().weight.is_cuda
    assert torch.equal(layer.predict(x), on_host.predict(x))
    assert np.array_equal(layer.predict(scipy.sparse.csr_array(x.numpy())), on_host.predict(x))


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_state_dict_of_another_rank_loads(rank, assign):
    source, target, x = nn.Sequential(layer_of(rank)), nn.Sequential(layer_of(2)), random(5, D)
    torch.save(source.state_dict(), file := io.BytesIO())
    target.load_state_dict(torch.load(io.BytesIO(file.getvalue())), assign=assign)
    assert target[0].rank == rank and torch.equal(target(x), source(x))


def test_an_optimiser_goes_on_training_after_a_change_of_rank():
    layer, x = layer_of(2), random(5, D)
    optimizer = torch.optim.SGD(layer.parameters(), lr=1e-3)
    old_loss = layer(x).sum()  # its graph stays alive
    old_loss.backward()
    layer.load_state_dict(layer_of(3).state_dict())
    layer(x).sum().backward()
    optimizer.step()
    assert_close(layer.left, layer_of(3).left - 1e-3 * torch.outer(x.sum(0), layer_of(3).right.sum(0)))


def test_a_state_dict_of_other_sizes_is_refused_and_the_rank_stays():
    layer = layer_of(2)
    with pytest.raises(RuntimeError, match="size mismatch for left"):
        layer.load_state_dict(tn.LowRankLinear(torch.ones(D + 1, 3), torch.ones(K, 3), torch.ones(K)).state_dict())
    assert torch.equal(layer.right, layer_of(2).right)


def test_pickling_keeps_weights_and_labels():
    layer, x = layer_of(classes=list("wxyz")), random(9, D)
    again = pickle.loads(pickle.dumps(layer))
    assert torch.equal(again(x), layer(x)) and again.classes == layer.classes


def test_it_compiles_to_one_graph():
    layer, x = layer_of(), random(2, 3, D)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    assert_close(compiled, layer(x))
    assert_close(*(torch.autograd.grad(scores.square().sum(), layer.left) for scores in (compiled, layer(x))))


def test_it_exports_with_a_free_batch_size():
    layer = layer_of()
    program = torch.export.export(layer, (random(3, D),), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(random(7, D)), layer(random(7, D)))


def test_fx_traces_it():
    assert_close(torch.fx.symbolic_trace(nn.Sequential(layer_of()))(random(3, D)), layer_of()(random(3, D)))


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("rank", [0, 2, K])
def test_the_round_trip_through_linear_keeps_function_rank_and_flags(rank, bias):
    layer, x, state = layer_of(rank, bias=bias).eval().requires_grad_(False), random(5, D), torch.get_rng_state()
    linear = layer.to_linear()
    again = tn.LowRankLinear.from_linear(linear)
    assert_close(linear(x), layer(x))
    assert_close(again(x), layer(x), atol=1e-4, rtol=1e-4)
    assert again.rank == rank and not again.training and not any(p.requires_grad for p in again.parameters())
    assert torch.equal(torch.get_rng_state(), state)


def test_from_linear_at_a_lower_rank_loses_only_the_smallest_singular_values():
    linear = layer_of(K).to_linear()
    error = (tn.LowRankLinear.from_linear(linear, 2).weight - linear.weight).norm()
    assert_close(error, torch.linalg.svdvals(linear.weight)[2:].norm())


def test_a_new_layer_starts_at_the_scale_of_a_new_linear():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layer, linear = tn.LowRankLinear.from_sizes(300, 100, 20), nn.Linear(300, 100)
    assert_close(layer.weight.std(), linear.weight.std(), rtol=0.1, atol=0)
    assert_close(layer.left.norm(), layer.right.norm(), rtol=0.1, atol=0)
