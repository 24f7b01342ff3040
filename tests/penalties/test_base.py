import pytest

from tracenorm_torch.penalties import L1, L2
from tracenorm_torch.penalties.base import has_own


class OtherValue:
    def value(self, weights):
        return weights.square().sum()


class Renamed(L1):
    pass


class Mixed(OtherValue, L1):
    pass


class Borrowed(L1):
    value = L2.value


def patched():
    penalty = Renamed()
    penalty.value = L2().value
    return penalty


@pytest.mark.parametrize("method", ["prox", "tabulate", "differentiate"])
@pytest.mark.parametrize(("make", "is_trusted"), [(Renamed, True), (Mixed, False), (Borrowed, False), (patched, False)])
def test_closed_forms_are_trusted_only_beside_their_own_value(make, is_trusted, method):
    assert has_own(make(), method) is is_trusted
