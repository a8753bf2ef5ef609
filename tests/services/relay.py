"""A mail relay on a free port. It prints what it makes of each mail as a line of JSON."""

import asyncio
import email
import email.policy
import json

from aiosmtpd.smtp import SMTP


class Printer:
    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        summary = {
            "recipients": envelope.rcpt_tos,
            "headers": sorted(mail.keys()),
            "subject": mail["Subject"],
            "text": mail.get_content().replace("\r\n", "\n").rstrip("\n"),
        }
        print(json.dumps(summary), flush=True)
        return "250 OK"


async def main():
    loop = asyncio.get_running_loop()
    server = await loop.create_server(
        lambda: SMTP(Printer(), hostname="relay"), "127.0.0.1", 0
    )
    host, port = server.sockets[0].getsockname()
    print(f"ready {host}:{port}", flush=True)
    await server.serve_forever()


asyncio.run(main())
