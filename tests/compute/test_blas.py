from threadpoolctl import threadpool_info, threadpool_limits

from psnakes_dist.compute.blas import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_users_threads_come_back_when_the_last_of_two_tasks_ends():
    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass  # which loads every BLAS
    with threadpool_limits(2):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}
