for (const wipe of document.querySelectorAll(".wipe")) {
  const stage = wipe.querySelector(".stage"), slider = wipe.querySelector("[type=range]");
  const show = () => stage.style.setProperty("--at", slider.value + "%");
  const follow = (event) => {
    const box = stage.getBoundingClientRect();
    slider.value = 100 * (event.clientX - box.left) / box.width;
    show();
  };
  slider.oninput = show;
  stage.onclick = follow;
  stage.onpointerdown = (event) => stage.setPointerCapture(event.pointerId);
  stage.onpointermove = (event) => stage.hasPointerCapture(event.pointerId) && follow(event);
  slider.hidden = false;
  show();
}
