"""Certificates for the ends of a mesh's links, made by OpenSSL."""

import subprocess

from . import program

_NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2")


class Authority:
    def __init__(self, folder, name="ca"):
        self._folder, self._name = folder, name
        self.file = self._make(name)[0]

    def _make(self, name, *arguments):
        certificate, key = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        command = [program("openssl"), "req", "-x509", *_NEW_KEY, "-subj", f"/CN={name}"]
        outputs = ["-out", certificate, "-keyout", key]
        subprocess.run([*command, *outputs, *arguments], check=True, capture_output=True)
        return certificate, key

    def issue(self, name, *addresses):
        """The three keywords of a process that is dialled at these IP addresses."""
        names = ",".join(f"IP:{address}" for address in addresses)
        certificate, key = self._make(
            f"{self._name}-{name}",
            *("-CA", self.file, "-CAkey", self.file.with_suffix(".key")),
            *("-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName={names}"),
        )
        return {"ca_file": self.file, "cert_file": certificate, "key_file": key}
