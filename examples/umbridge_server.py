"""A model behind UM-Bridge. The example starts its own server, on this machine only."""

import multiprocessing
import os
import socket
from concurrent.futures import ThreadPoolExecutor

HOST = "127.0.0.1"


def serve(listener: socket.socket) -> None:
    import umbridge
    from aiohttp import web

    class Beam(umbridge.Model):
        def get_input_sizes(self, config: dict) -> list[int]:
            return [2]

        def get_output_sizes(self, config: dict) -> list[int]:
            return [1]

        def supports_evaluate(self) -> bool:
            return True

        def __call__(self, parameters: list[list[float]], config: dict) -> list[list[float]]:
            load, stiffness = parameters[0]
            return [[load / stiffness]]

    # `serve_models` has no host argument, and would listen on every interface. So give it a socket.
    run_app = web.run_app
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    umbridge.serve_models([Beam("beam")])


def main() -> None:
    import umbridge

    import sslhs_jax as sj

    os.environ["no_proxy"] = ",".join(filter(None, [os.environ.get("no_proxy"), HOST]))
    with socket.create_server((HOST, 0)) as listener:
        host, port = listener.getsockname()
        server = multiprocessing.get_context("spawn").Process(target=serve, args=(listener,))
        server.start()
    try:
        beam = umbridge.HTTPModel(f"http://{host}:{port}", "beam")

        def deflection(y: dict[str, float]) -> float:
            return beam([[y["load"], y["stiffness"]]])[0][0]

        inputs = {"load": sj.Normal(10, 1), "stiffness": (2, 4)}
        with ThreadPoolExecutor(4) as pool:
            box = sj.BlackBox(deflection, executor=pool)
            result = sj.estimate(box, inputs, key=0, budget=256, method=sj.Auto())
    finally:
        server.terminate()
        server.join()
    print(f"served on {host}, exact mean 3.4657359")
    print(result)


if __name__ == "__main__":
    main()
