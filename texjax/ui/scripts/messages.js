// An error is about what the user last did, so it goes when they do anything else.
const actions = { input: "*", drop: "*", click: "button", mousedown: "[role=option]", pointerup: ".pad" };

for (const [type, targets] of Object.entries(actions)) {
  const forget = ({ target }) => {
    if (target.closest(targets) && element.querySelector(".error")) props.value = "";
  };
  document.addEventListener(type, forget, { capture: true });
}
watch("value", () => element.querySelector(".error")?.scrollIntoView({ block: "nearest" }));
