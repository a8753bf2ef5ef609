// Whatever users wrote reaches the page through textContent, never as markup.

const MESSAGES_KEPT = 2000;
const RETRY_MS = 1500;
const ROUTES = { online: "sent", mail: "away, goes by mail", mailbox: "away, waits for them" };

const $ = (id) => document.getElementById(id);
const threads = new Map();
let current, credentials, socket;
let isLoggedIn = false;
// A message that was not confirmed in time comes again after a reconnection.
let newest = { id: 0, at_ms: 0 };
// Each request gets one answer, in order.
let awaiting = [];

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function threadOf(name) {
  if (!threads.has(name)) {
    const avatar = element("span", "avatar", [...name][0].toUpperCase());
    avatar.style.setProperty("--hue", [...name].reduce((hue, c) => (hue * 31 + c.codePointAt(0)) % 360, 0));
    const badge = Object.assign(element("span", "unread"), { hidden: true });
    const button = element("button", "", avatar, element("span", "name", name), badge);
    button.onclick = () => show(name);
    $("peers").append(button);
    threads.set(name, { button, badge, unread: 0, messages: [] });
  }
  return threads.get(name);
}

function setUnread(thread, count) {
  thread.unread = count;
  Object.assign(thread.badge, { textContent: count, hidden: count === 0 });
}

function show(name) {
  current = name;
  const thread = threadOf(name);
  threads.forEach((each) => (each.button.ariaCurrent = each === thread));
  setUnread(thread, 0);
  $("title").textContent = name;
  $("thread").replaceChildren(...thread.messages);
  $("compose").hidden = false;
  $("thread").scrollTop = $("thread").scrollHeight;
}

function addMessage(name, className, text, time) {
  const isToday = time.toDateString() === new Date().toDateString();
  const when = time.toLocaleString([], { dateStyle: isToday ? undefined : "medium", timeStyle: "short" });
  const body = Object.assign(element("p", ""), { textContent: text, dir: "auto" });
  const node = element("div", `message ${className}`, body, element("small", "", when));
  const thread = threadOf(name);
  if (thread.messages.push(node) > MESSAGES_KEPT) thread.messages.shift().remove();
  if (current === undefined) {
    show(name);
  } else if (current === name) {
    $("thread").append(node);
    $("thread").scrollTop = $("thread").scrollHeight;
  } else {
    setUnread(thread, thread.unread + 1);
  }
  return node;
}

function setLink(isUp) {
  isLoggedIn = isUp;
  $("link").textContent = isUp ? "connected" : "reconnecting…";
  $("link").classList.toggle("up", isUp);
  $("send").disabled = !isUp;
}

function showMail(address) {
  $("address").value = address ?? "";
  $("mail-note").className = "hint";
  $("mail-note").textContent = address ? "On. Save it empty to stop." : "Off. Messages wait for you.";
}

const send = (order) => socket.send(JSON.stringify(order));

function request(order) {
  send(order);
  return new Promise((resolve) => awaiting.push(resolve));
}

function receive(report) {
  if (report.type === "welcome") {
    $("login").hidden = true;
    $("chat").hidden = false;
    $("me").textContent = report.name;
    $("mail").hidden = !report.has_relay && !report.mail;
    showMail(report.mail);
    setLink(true);
  } else if (report.type === "message") {
    if (report.id > newest.id || report.at_ms > newest.at_ms) {
      newest = { id: report.id, at_ms: Math.max(report.at_ms, newest.at_ms) };
      addMessage(report.from, "theirs", report.text, new Date(report.at_ms));
    }
    send({ type: "confirm", id: report.id });
  } else {
    awaiting.shift()(report);
  }
}

function connect() {
  let ending = { reason: "the gateway cannot be reached", may_retry: true };
  socket = new WebSocket(new URL("socket", location.href).href.replace(/^http/, "ws"));
  socket.onopen = () => send({ type: "login", ...credentials });
  socket.onmessage = ({ data }) => {
    const report = JSON.parse(data);
    if (report.type === "closed") ending = report;
    else receive(report);
  };
  socket.onclose = () => {
    setLink(false);
    awaiting.forEach((resolve) => resolve({ type: "unsure", reason: "the connection broke, so this may not have gone through" }));
    awaiting = [];
    if (ending.may_retry && $("login").hidden) return setTimeout(connect, RETRY_MS * (0.5 + Math.random()));
    $("chat").hidden = true;
    $("login").hidden = false;
    $("login").querySelector("button").disabled = false;
    $("login-error").textContent = `Cannot log in: ${ending.reason}.`;
  };
}

function onSubmit(id, handle) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    handle();
  };
}

onSubmit("login", () => {
  credentials = { name: $("name").value.trim(), password: $("password").value };
  $("password").value = $("login-error").textContent = "";
  $("login").querySelector("button").disabled = true;
  // This may be another user than before.
  threads.clear();
  [current, newest] = [undefined, { id: 0, at_ms: 0 }];
  $("peers").replaceChildren();
  $("thread").replaceChildren();
  $("title").textContent = "No conversation yet";
  $("compose").hidden = true;
  connect();
});

onSubmit("start", () => {
  const name = $("peer").value.trim().toLowerCase();
  if (!name) return;
  $("peer").value = "";
  show(name);
  $("text").focus();
});

onSubmit("compose", async () => {
  const text = $("text").value.trimEnd().toWellFormed();
  if (!text || !isLoggedIn) return;
  $("text").value = "";
  const node = addMessage(current, "mine", text, new Date());
  const answer = await request({ type: "send", to: current, text });
  const failure = answer.type === "refused" ? `not sent: ${answer.reason}` : answer.reason;
  node.classList.toggle("failed", answer.type !== "accepted");
  node.lastChild.append(` · ${ROUTES[answer.route] ?? failure}`);
});

onSubmit("mail", async () => {
  if (!isLoggedIn) return;
  const answer = await request({ type: "mail", address: $("address").value || null });
  if (answer.type === "mail") showMail(answer.address);
  else Object.assign($("mail-note"), { className: "error", textContent: answer.reason });
});

$("text").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  $("compose").requestSubmit();
};

$("leave").onclick = () => location.reload();
