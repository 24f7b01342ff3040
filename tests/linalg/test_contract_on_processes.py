from tests.linalg.on_processes import run


def test_every_method_keeps_its_contract_on_uneven_ranks_with_an_empty_one(processes):
    processes.run(run)
